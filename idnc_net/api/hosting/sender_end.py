"""Opens a sender on a network, for files and messages alike."""

import asyncio
import contextlib
import random
from collections.abc import AsyncIterator

from idnc_net.api.hosting.ends import Listener, bring_up_to_date, describe_endpoint, ready_event
from idnc_net.api.hosting.host_watch import HostWatch
from idnc_net.errors import TransferError
from idnc_net.net.driver import Driver, drive
from idnc_net.net.port import Attachment, Policy
from idnc_net.net.settings import Network
from idnc_net.net.workers import stop_task
from idnc_net.protocol.events import SendResult
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.settings import SenderSettings


@contextlib.asynccontextmanager
async def open_sender(
    supply: Supply,
    settings: SenderSettings,
    network: Network,
    attachment: Attachment,
    *,
    name: str | None,
    on_event: Listener,
    start: asyncio.Event | None = None,
    farewell: str = "the sender was cancelled",
) -> AsyncIterator[Driver[Sender]]:
    """A standing sender ends without a failure when the MTU shrinks, and is to be opened again."""
    await bring_up_to_date(attachment, Policy(may_move=settings.standing), on_event)
    endpoint = describe_endpoint(network, attachment, name)

    def make(driver: Driver[Sender], now: float) -> Sender:
        return Sender(supply, settings, endpoint, driver.port.number, random.SystemRandom(), now)

    port = network.report_port
    async with drive(attachment, make, on_event, farewell=farewell, port=port) as driver:
        on_event(ready_event(network, attachment, driver.port.number))

        def policy() -> Policy:
            return Policy(may_move=settings.standing, busy=driver.machine.serving)

        def on_smaller_mtu(now: float) -> None:
            if settings.standing:  # The size of its packets was fixed when it started.
                driver.machine.cancel("the MTU has become smaller; starting again", now)

        watch = HostWatch(driver, network, attachment, endpoint, name)
        driver.run_alongside(watch.run(policy, on_smaller_mtu))
        if start is None:
            yield driver
            return
        hurry = asyncio.create_task(start.wait())
        hurry.add_done_callback(lambda _: driver.apply(lambda now: driver.machine.hurry()))
        try:
            yield driver
        finally:
            await stop_task(hurry)


async def result_of(driver: Driver[Sender]) -> SendResult:
    """Wait for the sender's end. A failure of its own source or encoder is raised."""
    await driver.finished()
    if driver.machine.failure is not None:
        raise TransferError(driver.machine.failure)
    assert driver.machine.result is not None
    return driver.machine.result
