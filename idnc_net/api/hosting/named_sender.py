"""Finds the sender that a station was told to ask by unicast, and finds it again if it moves."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

from idnc_net.api.hosting.host import WAITING, retry
from idnc_net.api.options import Listener
from idnc_net.datagrams import Address
from idnc_net.errors import IdncError, InputError
from idnc_net.net.driver import Driver
from idnc_net.net.settings import Network
from idnc_net.net.system.names import literal_address, look_up, split_port
from idnc_net.protocol.events import Notice
from idnc_net.protocol.receiver.machine import Station

log = logging.getLogger(__name__)
S = TypeVar("S", bound=Station)
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 10.0
"""Seconds between look-ups. A sender that is there answers several times in the first pause."""


class NamedSender:
    """The sender that `--sender` names, as HOST, HOST:PORT or [IPV6]:PORT."""

    def __init__(self, sender: str, network: Network) -> None:
        if (parts := split_port(sender, network.report_port)) is None:
            raise InputError(f"the sender {sender!r} is not HOST or HOST:PORT")
        (self._host, self._port), self._ipv6 = parts, network.ipv6

    async def find(self) -> Address:
        """Its address now. Raises InputError."""
        return (await self._addresses())[0]

    async def wait_for(self, on_event: Listener) -> Address:
        """Its address, once the name has one: at boot the name service may come up after us."""

        def describe(error: IdncError) -> Notice:
            other_version = literal_address(self._host, ipv6=not self._ipv6)
            if other_version or not isinstance(error.__cause__, OSError):
                raise error  # No wait can mend that.
            return Notice(WAITING, f"{error}; trying again")

        return await retry(self.find, _pauses(), describe, on_event)

    async def follow(self, driver: Driver[S]) -> None:
        """Look the name up again whenever the sender is silent, until cancelled."""
        station, pauses = driver.machine, _pauses()
        while True:
            heard = _readable_datagrams(station)
            await asyncio.sleep(next(pauses))
            if _readable_datagrams(station) > heard:
                pauses = _pauses()
                continue
            with contextlib.suppress(InputError):  # The last address is still the best guess.
                found, current = await self._addresses(), station.settings.sender
                # Of several addresses, try each in turn.
                following = found.index(current) + 1 if current in found else 0
                station.settings = replace(station.settings, sender=found[following % len(found)])
                log.debug("%s is silent; asking %s:%d", self._host, *found[following % len(found)])

    async def _addresses(self) -> list[Address]:
        try:
            return [(host, self._port) for host in await look_up(self._host, ipv6=self._ipv6)]
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot find an IPv{6 if self._ipv6 else 4} address for {self._host!r}: {error}"
            ) from error


def _pauses() -> Iterator[float]:
    pause = _FIRST_PAUSE
    while True:
        yield pause
        pause = min(1.5 * pause, _LONGEST_PAUSE)


def _readable_datagrams(station: Station) -> int:
    statistics = station.statistics
    return statistics.datagrams - statistics.malformed
