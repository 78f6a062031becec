"""Keeps a sender or a station in step with its host: interface, address, MTU, name and keys."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Awaitable, Callable, Iterator
from itertools import repeat
from typing import TYPE_CHECKING, Any, Self, TypeVar

from idnc_net.api.hosting.keys import Keys
from idnc_net.api.options import HostOptions, Listener, SourceOptions
from idnc_net.errors import IdncError, InputError, NetworkError
from idnc_net.net.driver import Driver
from idnc_net.net.port import Attachment, Policy
from idnc_net.net.settings import Network
from idnc_net.net.workers import in_thread
from idnc_net.protocol.events import Notice, Ready
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire import codec

if TYPE_CHECKING:
    from idnc_net.api.hosting.called_hosts import CalledHosts

log = logging.getLogger(__name__)
T = TypeVar("T")
WAITING = "waiting-for-interface"
"""The code of the notice that a daemon waits for the network before it can start."""
_RETRY_INTERVAL = 0.25
_INTERVAL, _LONGEST_INTERVAL = 1.0, 30.0
_LOOK_SHARE = 0.05
"""A host with very many interfaces or routes is looked at less often, to keep to this share."""


class Host:
    """This host's place on one group. Make one with `attach`, and give it to one machine at a time.

    It alone changes `endpoint`, which the machine reads at each join and announcement.
    """

    def __init__(
        self, network: Network, attachment: Attachment, name: str | None, keys: Keys | None = None
    ) -> None:
        self.network, self.attachment, self._name = network, attachment, name
        self._keys = keys or Keys(HostOptions(network=network))
        self.endpoint = self._describe()
        self._keys.lend(self.endpoint)
        self.called: CalledHosts | None = None
        """The hosts that a sender here is to call."""
        log.debug(
            "using %s: MTU %d, %s data path",
            attachment.interface,
            attachment.mtu,
            attachment.data_path,
        )

    @classmethod
    async def attach(
        cls, options: HostOptions, on_wait: Listener | None = None, limit: float | None = None
    ) -> Self:
        """Find the interface. With `on_wait`, wait up to `limit` seconds for it, as at boot."""
        network, attachment = options.network or Network(), None
        called = None
        if isinstance(options, SourceOptions) and options.to:
            from idnc_net.api.hosting import called_hosts

            called = called_hosts.CalledHosts(options.to, network)
        # Unlocking a key takes a while on purpose.
        locked = isinstance(options, SourceOptions) and options.passphrase is not None
        keys = await in_thread(lambda: Keys(options)) if locked else Keys(options)
        for notice in keys.take_notices():
            (on_wait or options.tell)(notice)
        if on_wait is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(limit):
                    attachment = await network.attach(lambda why: on_wait(Notice(WAITING, why)))
        host = cls(network, attachment or await network.attach(), options.name, keys)
        host.called = called
        return host

    async def update(self, policy: Policy, on_wait: Listener) -> None:
        """Take up changes before a machine starts. A daemon waits until its interface is usable."""

        def describe(error: IdncError) -> Notice:
            if not (policy.may_move and isinstance(error, NetworkError)):
                raise error
            return Notice(WAITING, str(error))

        await retry(lambda: self._refresh(policy), repeat(_RETRY_INTERVAL), describe, on_wait)

    def go_through(self, attachment: Attachment) -> None:
        """Use an attachment that wraps the present one. Call this before a machine starts."""
        self.attachment = attachment
        self.endpoint.jumbo = self._describe().jumbo

    def ready(self, driver: Driver[Any]) -> Ready:
        """The event that says where the driver's machine is now."""
        attachment, network = self.attachment, self.network
        where = attachment.interface, attachment.address, network.group, network.port
        return Ready(*where, driver.port.number, attachment.data_path)

    async def watch(
        self,
        driver: Driver[Any],
        policy: Callable[[], Policy],
        on_smaller_mtu: Callable[[float], None] = lambda now: None,
    ) -> None:
        """Take up changes every second, until cancelled.

        A daemon tells of a new interface or address with another Ready event. Anything else uses a
        notice, since its listener takes Ready for the start of its work.
        """
        clock = asyncio.get_running_loop().time
        pause, told, ready = _INTERVAL, None, self.ready(driver)
        while True:
            await asyncio.sleep(pause)
            began, datagram, allowed = clock(), self.endpoint.datagram, policy()
            try:
                trouble = await self._refresh(allowed)
            except (InputError, NetworkError) as error:
                trouble = str(error)
            else:
                if self.ready(driver) != ready:
                    ready = self.ready(driver)
                    moved = Notice("moved", f"now on {ready.interface} ({ready.address})")
                    driver.emit(ready if allowed.may_move else moved)
            if trouble is not None and trouble != told:
                driver.emit(Notice("network", trouble))
            for notice in self._keys.take_notices():
                driver.emit(notice)
            if self.endpoint.datagram < datagram:
                driver.apply(on_smaller_mtu)
            told = trouble
            pause = min(max(_INTERVAL, (clock() - began) / _LOOK_SHARE), _LONGEST_INTERVAL)

    async def _refresh(self, policy: Policy) -> str | None:
        """Look at the host again. Returns a warning if it had to stay on loopback."""
        self.endpoint.refresh_keys()
        forgone = await self.attachment.refresh(policy)
        current = self._describe()
        for name in ("name", "datagram", "jumbo", "subnets", "own_addresses"):
            setattr(self.endpoint, name, getattr(current, name))
        return forgone and f"staying on {self.attachment.interface}, because {needs_key(forgone)}"

    def _describe(self) -> Endpoint:
        mtu, ipv6 = self.attachment.mtu, self.attachment.ipv6
        return Endpoint(
            name=self._name or socket.gethostname(),
            datagram=codec.largest_datagram(mtu, ipv6=ipv6),
            # Loopback stands in for an ordinary LAN, in trials and tests.
            jumbo=0 if self.attachment.loopback else codec.largest_jumbo(mtu, ipv6=ipv6),
            ipv6=ipv6,
            group_port=self.network.port,
            group=self.network.group,
            source=self.network.source,
            subnets=self.attachment.subnets,
            own_addresses=self.attachment.own_addresses,
        )


def needs_key(interface: str, risk: str = "could write to this directory") -> str:
    """Why a daemon that requires a key does not use an interface."""
    return (
        f"without a key anyone on {interface} {risk}: make one with "
        "`idnc keygen` and give --key-file or --trust, or pass --no-key"
    )


async def retry(
    attempt: Callable[[], Awaitable[T]],
    pauses: Iterator[float],
    describe: Callable[[IdncError], Notice],
    on_event: Listener,
) -> T:
    """Repeat `attempt` until it works, and tell of each new error once. `describe` may raise it."""
    told = None
    while True:
        try:
            return await attempt()
        except IdncError as error:
            if (notice := describe(error)) != told:
                on_event(notice)
            told = notice
        await asyncio.sleep(next(pauses))
