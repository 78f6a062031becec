"""Keeps a running sender or station in step with its host: interface, address, MTU and name."""

import asyncio
from collections.abc import Callable
from typing import Any

from idnc_net.api.hosting.ends import describe_endpoint, ready_event
from idnc_net.errors import InputError, NetworkError
from idnc_net.net.driver import Driver
from idnc_net.net.port import Attachment, Policy
from idnc_net.net.settings import Network
from idnc_net.protocol.events import Notice
from idnc_net.protocol.settings import Endpoint

_INTERVAL, _LONGEST_INTERVAL = 1.0, 30.0
_LOOK_SHARE = 0.05
"""A host with very many interfaces or routes is looked at less often, to keep to this share."""


class HostWatch:
    """Looks at the host every second.

    A daemon tells of a new interface or address with another Ready event. Anything else uses a
    notice, since its listener takes Ready for the start of its work.
    """

    def __init__(
        self,
        driver: Driver[Any],
        network: Network,
        attachment: Attachment,
        endpoint: Endpoint,
        name: str | None,
    ) -> None:
        """`endpoint` is the one that the driver's machine reads, and `name` what the user gave."""
        self._driver = driver
        self._network = network
        self._attachment = attachment
        self._endpoint = endpoint
        self._name = name
        self._ready = ready_event(network, attachment, driver.port.number)

    async def run(
        self,
        policy: Callable[[], Policy],
        on_smaller_mtu: Callable[[float], None] = lambda now: None,
    ) -> None:
        """Watch until cancelled."""
        clock = asyncio.get_running_loop().time
        pause, told = _INTERVAL, None
        while True:
            await asyncio.sleep(pause)
            began, datagram = clock(), self._endpoint.datagram
            trouble = await self._look(policy())
            if trouble is not None and trouble != told:
                self._driver.emit(Notice("network", trouble))
            if self._endpoint.datagram < datagram:
                self._driver.apply(on_smaller_mtu)
            told = trouble
            pause = min(max(_INTERVAL, (clock() - began) / _LOOK_SHARE), _LONGEST_INTERVAL)

    async def _look(self, policy: Policy) -> str | None:
        """Take up what has changed. Returns what the operator should know."""
        try:
            forgone = await self._attachment.refresh(policy)
            current = describe_endpoint(self._network, self._attachment, self._name)
        except (InputError, NetworkError) as error:
            return str(error)
        # The parts of a machine share this one object, and read it at each join and announcement.
        self._endpoint.name, self._endpoint.datagram = current.name, current.datagram
        ready = ready_event(self._network, self._attachment, self._driver.port.number)
        if ready != self._ready:
            self._ready = ready
            moved = Notice("moved", f"now on {ready.interface} ({ready.address})")
            self._driver.emit(ready if policy.may_move else moved)
        if forgone is None:
            return None
        return (
            f"staying on {ready.interface}, because without a key anyone on {forgone} could write "
            "to this directory: make one with `idnc keygen` and give --key-file, or pass --no-key"
        )
