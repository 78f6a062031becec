"""Opens a station on a network, for files and messages alike."""

import contextlib
import random
from collections.abc import AsyncIterator
from dataclasses import replace

from idnc_net.api.hosting.ends import Listener, bring_up_to_date, describe_endpoint, ready_event
from idnc_net.api.hosting.host_watch import HostWatch
from idnc_net.api.hosting.named_sender import NamedSender
from idnc_net.api.options import StationOptions
from idnc_net.net.driver import Driver, drive
from idnc_net.net.port import Attachment, Policy
from idnc_net.net.settings import Network
from idnc_net.protocol.receiver.intake.live import Messages
from idnc_net.protocol.receiver.intake.stored import Files
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.settings import StationSettings


@contextlib.asynccontextmanager
async def open_station(
    takes: Files | Messages,
    options: StationOptions,
    network: Network,
    attachment: Attachment,
    *,
    once: bool,
    place: bytes = b"",
    on_event: Listener,
    loopback_only: bool = False,
) -> AsyncIterator[Driver[Station]]:
    """Run a station for the length of the block, and give its driver.

    With `once` it ends after one transfer; otherwise it is a daemon, which waits for the network
    and follows the host to a better interface. With `loopback_only` it never follows onto a LAN.
    """
    settings = StationSettings(timeout=options.timeout, once=once, place=place)
    name, sender = options.name, options.sender
    policy = Policy(may_move=not once, loopback_only=loopback_only)
    named = None if sender is None else NamedSender(sender, network)
    if named is not None:
        address = await (named.find() if once else named.wait_for(on_event))
        settings = replace(settings, sender=address)
        await bring_up_to_date(attachment, policy, on_event)
    endpoint = describe_endpoint(network, attachment, name)
    if options.link is not None:
        from idnc_net.net.emulated import emulate  # numpy.random is slow to import.

        attachment = emulate(attachment, options.link)

    def make(driver: Driver[Station], now: float) -> Station:
        station = Station(takes, settings, endpoint, random.SystemRandom(), now)
        data_port = driver.group_port or driver.port
        station.local_drops, station.rejoin = lambda: data_port.drops, data_port.rejoin
        return station

    live = isinstance(takes, Messages)
    farewell = "the subscriber left" if live else "the receiver was stopped"
    async with drive(
        attachment, make, on_event, farewell=farewell, listen=sender is None, eager=live
    ) as driver:
        on_event(ready_event(network, attachment, driver.port.number))
        watch = HostWatch(driver, network, attachment, endpoint, name)
        station = driver.machine
        driver.run_alongside(watch.run(lambda: replace(policy, busy=station.statistics.active > 0)))
        if named is not None:
            driver.run_alongside(named.follow(driver))
        yield driver
