"""What opening a sender and opening a station have in common."""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from idnc_net.errors import NetworkError
from idnc_net.net.port import Attachment, Policy
from idnc_net.net.settings import Network
from idnc_net.protocol.events import Event, Notice, Ready
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire import codec as wire

Listener = Callable[[Event], None]
WAITING = "waiting-for-interface"
"""The code of the notice that a daemon waits for the network before it can start."""
_RETRY_INTERVAL = 0.25


def ignore(event: Event) -> None:
    """The listener of a caller who gave none."""


async def attach_patiently(network: Network, on_event: Listener, limit: float | None) -> Attachment:
    """Wait for an interface that is not ready, as at boot; for ever if there is no `limit`."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(limit):
            return await network.attach(lambda why: on_event(Notice(WAITING, why)))
    return await network.attach()


async def bring_up_to_date(attachment: Attachment, policy: Policy, on_event: Listener) -> None:
    """Refresh an attachment that may be old. A daemon waits until its interface can be used."""
    told = None
    while True:
        try:
            await attachment.refresh(policy)
            return
        except NetworkError as error:
            if not policy.may_move:
                raise
            if str(error) != told:
                told = str(error)
                on_event(Notice(WAITING, told))
        await asyncio.sleep(_RETRY_INTERVAL)


def describe_endpoint(network: Network, attachment: Attachment, name: str | None) -> Endpoint:
    return Endpoint(
        name=name or socket.gethostname(),
        key=network.key,
        datagram=wire.largest_datagram(attachment.mtu, ipv6=attachment.ipv6),
        ipv6=attachment.ipv6,
        group_port=network.port,
    )


def ready_event(network: Network, attachment: Attachment, own_port: int) -> Ready:
    where = attachment.interface, attachment.address, network.group, network.port
    return Ready(*where, own_port, attachment.data_path)
