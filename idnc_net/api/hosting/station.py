"""What `Receiver` and `Subscriber` share: a station that runs on a host."""

import contextlib
import random
from collections.abc import Coroutine
from dataclasses import replace
from typing import Any, TypeVar

from idnc_net.api.hosting.block import Block
from idnc_net.api.hosting.host import Host, needs_key
from idnc_net.api.hosting.named_sender import NamedSender
from idnc_net.api.options import StationOptions
from idnc_net.errors import InputError
from idnc_net.net.driver import Driver, drive
from idnc_net.net.port import Policy
from idnc_net.net.read_timer import BULK, EAGER
from idnc_net.protocol.events import ReceiverStatistics
from idnc_net.protocol.receiver.intake.files import Files
from idnc_net.protocol.receiver.intake.live import Messages
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.receiver.outlook import expected_datagrams
from idnc_net.protocol.settings import StationSettings

T = TypeVar("T", bound=StationOptions)


class StationBlock(Block[T, None]):
    """A block whose machine is a `Station`. A subclass calls `_open_station` from its `_open`."""

    _host: Host | None = None
    _driver: Driver[Station] | None = None

    @property
    def statistics(self) -> ReceiverStatistics:
        """The counters since the block was entered."""
        if self._driver is None:
            return ReceiverStatistics(0, 0, 0, 0, 0, 0)
        return self._driver.machine.statistics

    async def _open_station(
        self,
        stack: contextlib.AsyncExitStack,
        takes: Files | Messages,
        *,
        once: bool,
        place: bytes = b"",
        require_key: bool = False,
    ) -> Coroutine[Any, Any, None]:
        """Start the station, and return a coroutine that waits for its end.

        With `once` it ends after one transfer; otherwise it is a daemon, which waits for the
        network and follows the host to a better interface. With `require_key` it keeps to loopback
        unless it has a key or trust.
        """
        options, on_event = self._options, self._handle_event
        self._host = host = await Host.attach(options, on_event, options.timeout if once else None)
        is_open = host.endpoint.key is None and host.endpoint.trust is None
        policy = Policy(may_move=not once, loopback_only=require_key and is_open)
        if policy.loopback_only and not host.attachment.loopback:
            raise InputError(needs_key(host.attachment.interface))
        settings = StationSettings(timeout=options.timeout, once=once, place=place)
        named = None if options.sender is None else NamedSender(options.sender, host.network)
        if named is not None:
            address = await (named.find() if once else named.wait_for(on_event))
            settings = replace(settings, sender=address)
            await host.update(policy, on_event)
        if options.link is not None:
            from idnc_net.net.emulated import emulate  # numpy.random is slow to import.

            host.go_through(emulate(host.attachment, options.link))

        def make(driver: Driver[Station], now: float) -> Station:
            station = Station(takes, settings, host.endpoint, random.SystemRandom(), now)
            ports = [port for port in (driver.group_port, driver.port) if port is not None]
            station.local_drops = lambda: sum(port.drops for port in ports)
            station.rejoin = ports[0].rejoin
            driver.expected = lambda: expected_datagrams(station)
            return station

        live = isinstance(takes, Messages)
        farewell = "the subscriber left" if live else "the receiver was stopped"
        delays = EAGER if live else BULK
        running = drive(
            host.attachment, make, on_event, farewell=farewell, listen=not named, delays=delays
        )
        self._driver = driver = await stack.enter_async_context(running)
        on_event(host.ready(driver))
        watch = host.watch(driver, lambda: replace(policy, busy=self.statistics.active > 0))
        driver.run_alongside(watch)
        if named is not None:
            driver.run_alongside(named.follow(driver))
        return driver.finished()
