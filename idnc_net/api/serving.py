"""Keeps every receiver up to date with a directory."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable
from typing import NoReturn

from idnc_net.api.ends import attach_patiently, ignore
from idnc_net.api.sender_end import open_sender
from idnc_net.api.sending import PathLike, scan
from idnc_net.coding.encoder import Encoder
from idnc_net.coding.registry import get_encoder
from idnc_net.content.tree_source import TreeSource
from idnc_net.errors import IdncError
from idnc_net.net.driver import Driver
from idnc_net.net.settings import Network
from idnc_net.protocol.events import Event, Notice, Ready
from idnc_net.protocol.sender import Sender
from idnc_net.protocol.settings import Feedback, SenderSettings, Slow, check_duration
from idnc_net.protocol.stored_supply import FileSupply

_SCAN_SHARE = 0.1
"""A large tree is scanned less often, so that scanning takes this share of the time at most."""


async def serve(
    directory: PathLike,
    *,
    network: Network | None = None,
    rate: float | None = None,
    encoder: str | Encoder = "packing",
    feedback: Feedback = "round",
    window: int | None = None,
    slow: Slow = "catch-up",
    timeout: float = 30.0,
    name: str | None = None,
    exclude: Iterable[str] = (),
    checksum: bool = False,
    rescan: float = 2.0,
    on_event: Callable[[Event], None] | None = None,
) -> NoReturn:
    """Send the contents of `directory` to whoever appears, and again when it changes.

    Runs until it is cancelled. Trouble with the directory after the first scan is a Notice.
    """
    network, listener = network or Network(), on_event or ignore
    check_duration("rescan", rescan)
    patterns = (exclude,) if isinstance(exclude, str) else tuple(exclude)
    settings = SenderSettings(
        encoder=get_encoder(encoder),
        feedback=feedback,
        window=window,
        rate=rate,
        slow=slow,
        timeout=timeout,
        standing=True,
    )
    last_ready: Event | None = None

    def relay(event: Event) -> None:
        nonlocal last_ready
        if event != last_ready:
            listener(event)
        if isinstance(event, Ready):
            last_ready = event

    async def snapshot() -> TreeSource:
        return await scan([directory], patterns, listener, checksum=checksum, contents=True)

    async def glance() -> bytes:
        source = await scan([directory], patterns, ignore, checksum=False, contents=True)
        source.close()
        return source.fingerprint

    source = await snapshot()
    attachment = None  # It is kept, since it knows the interface even under a new name or address.
    while True:
        with contextlib.closing(source):
            attachment = attachment or await attach_patiently(network, listener, None)
            async with open_sender(
                FileSupply(source),
                settings,
                network,
                attachment,
                name=name,
                on_event=relay,
                farewell="the sender was stopped",
            ) as driver:
                await _until_stale(driver, source.fingerprint, glance, rescan)
                _withdraw(driver)
        if driver.machine.failure is not None:
            listener(Notice("source", driver.machine.failure))
            await asyncio.sleep(rescan)
        source = await _persist(snapshot, listener, rescan)


def _withdraw(driver: Driver[Sender]) -> None:
    driver.apply(lambda now: driver.machine.cancel("the directory changed; starting again", now))


async def _until_stale(
    driver: Driver[Sender], served: bytes, glance: Callable[[], Awaitable[bytes]], rescan: float
) -> None:
    """Return when the sender fails or the directory has changed.

    Receivers at work are cut short only once the changes have come to rest.
    """
    clock = asyncio.get_running_loop().time
    previous: bytes | None = served
    pause = rescan
    while True:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(pause):
                return await driver.finished()
        began = clock()
        try:
            current = await glance()
        except IdncError:
            current = None
        if current != served and (current == previous or not driver.machine.serving):
            return None
        previous, pause = current, max(rescan, (clock() - began) / _SCAN_SHARE)


async def _persist(
    snapshot: Callable[[], Awaitable[TreeSource]], listener: Callable[[Event], None], pause: float
) -> TreeSource:
    told = None
    while True:
        try:
            return await snapshot()
        except IdncError as error:
            if str(error) != told:
                told = str(error)
                listener(Notice("source", f"{told}; trying again"))
        await asyncio.sleep(pause)
