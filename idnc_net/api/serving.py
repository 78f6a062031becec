"""Keeps every receiver up to date with a directory."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import NoReturn

from idnc_net.api.hosting.ends import WAITING, Listener, attach_patiently, ignore
from idnc_net.api.hosting.sender_end import open_sender
from idnc_net.api.options import ServeOptions, takes
from idnc_net.api.sending import checked_path, tell_skipped
from idnc_net.api.succession import Succession
from idnc_net.content.source.tree import ListedSource, TreeSupply
from idnc_net.content.source.watch import TreeWatch
from idnc_net.errors import IdncError
from idnc_net.net.driver import Driver
from idnc_net.net.settings import Network
from idnc_net.net.workers import in_thread
from idnc_net.protocol.events import Event, Notice, Ready, SendStarted
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.settings import SenderSettings

_SCAN_SHARE = 0.1
"""A large tree is scanned less often, so that scanning takes this share of the time at most."""
_SECOND_LOOK = 0.3
"""Seconds until the look that shows whether a change is over."""
_SLOW_SCAN = 1.0


@takes(ServeOptions)
async def serve(options: ServeOptions) -> NoReturn:
    """Send the contents of `directory` to whoever appears, and again when it changes.

    Runs until it is cancelled. An entry that cannot be sent is left out with a Notice. Trouble
    with the directory itself raises InputError at the start, and is a Notice later.
    """
    await serve_with(options)


async def serve_with(options: ServeOptions) -> NoReturn:
    """`serve`, for a caller who has its options as one object."""
    network, listener = options.network or Network(), options.on_event or ignore
    settings, rescan = SenderSettings.of(options, standing=True), options.rescan
    directory = checked_path(options.directory)
    watch = TreeWatch(directory, options.exclude, checksum=options.checksum, rescan=rescan)
    server = _Server(watch, listener, rescan)
    source = await server.prepare(look=True)
    attachment = None  # It is kept, since it knows the interface even under a new name or address.
    while True:
        with contextlib.closing(source):
            attachment = attachment or await attach_patiently(network, server.relay, None)
            async with open_sender(
                TreeSupply(source),
                settings,
                network,
                attachment,
                name=options.name,
                on_event=server.relay,
                farewell="the sender was stopped",
            ) as driver:
                look = await server.until_stale(driver)
                driver.apply(
                    partial(driver.machine.cancel, "the directory changed; starting again")
                )
        if driver.machine.failure is not None:
            listener(Notice("source", f"{driver.machine.failure}; starting again"))
            look = True
            await asyncio.sleep(min(rescan, _SECOND_LOOK) if source.fault else rescan)
        source = await server.prepare_patiently(look=look)


class _Server:
    """Runs the watch off the event loop, and tells the listener what it finds."""

    def __init__(self, watch: TreeWatch, listener: Listener, rescan: float) -> None:
        self._watch, self._listener, self._rescan = watch, listener, rescan
        self._clock = asyncio.get_running_loop().time
        self._succession = Succession(rescan)
        self._last_ready: Event | None = None
        self._skipped = 0

    def relay(self, event: Event) -> None:
        """Pass on a sender's event."""
        self._succession.handle(event, self._clock())
        if isinstance(event, SendStarted):
            event = dataclasses.replace(event, skipped=self._skipped)
        if event != self._last_ready:
            self._listener(event)
        if isinstance(event, Ready):
            self._last_ready = event
        elif isinstance(event, Notice) and event.code == WAITING:
            self._last_ready = None

    async def prepare(self, *, look: bool) -> ListedSource:
        """Make the source for the next transfer, after a new look if asked."""
        watch = self._watch
        with self._telling_if_slow():
            if look:
                await self._look(idle=True)
            if look and watch.changing:
                await asyncio.sleep(min(self._rescan, _SECOND_LOOK))
                await self._look(idle=True)
            source = await in_thread(partial(watch.offer, self._clock()), watch.stop.set)
        self._skipped = watch.skipped
        return source

    async def prepare_patiently(self, *, look: bool) -> ListedSource:
        """Like `prepare`, but wait for a directory that cannot be served."""
        told = None
        while True:
            try:
                return await self.prepare(look=look)
            except IdncError as error:
                if str(error) != told:
                    told = str(error)
                    self._listener(Notice("source", f"{told}; trying again"))
            look = True
            await asyncio.sleep(self._rescan)

    async def until_stale(self, driver: Driver[Sender]) -> bool:
        """Return when the transfer has failed or must give way. True if the last look failed."""
        watch, pause, failed, hurried = self._watch, self._rescan, False, False
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await driver.finished()
                    return failed
            began = self._clock()
            try:
                await self._look(idle=self._succession.is_idle(driver.machine.serving, began))
            except IdncError:
                if failed:  # Once may be the moment between the two renames of a swap.
                    return True
                failed, pause = True, min(self._rescan, _SECOND_LOOK)
                continue
            failed, now = False, self._clock()
            if self._succession.gives_way(watch.urgency, driver.machine.serving, now):
                return False
            hurried = watch.changing and not hurried
            pause = min(self._rescan, _SECOND_LOOK) if hurried else self._rescan
            pause = max(pause, watch.scan_seconds / _SCAN_SHARE)

    async def _look(self, *, idle: bool) -> None:
        watch = self._watch
        await in_thread(partial(watch.look, self._clock(), idle=idle), watch.stop.set)
        tell_skipped(watch.take_warnings(), self._listener)

    @contextlib.contextmanager
    def _telling_if_slow(self) -> Iterator[None]:
        notice = Notice("scanning", "reading the directory; receivers are served when that is done")
        timer = asyncio.get_running_loop().call_later(_SLOW_SCAN, self._listener, notice)
        try:
            yield
        finally:
            timer.cancel()
