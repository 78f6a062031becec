"""Receives files, trees and streams."""

import asyncio
import contextlib
import os
from collections import deque
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from idnc_net.api.hosting.station import StationBlock
from idnc_net.api.options import PRESERVABLE, ReceiveOptions, ReceiverOptions, init_takes, takes
from idnc_net.content.fs.names import cause
from idnc_net.content.sink.destination import Destination
from idnc_net.content.sink.mirror.choices import Mirroring
from idnc_net.net.workers import in_thread, stop_task
from idnc_net.protocol.events import Event, Notice, ReceiveResult
from idnc_net.protocol.receiver.intake.files import Files

if TYPE_CHECKING:
    from idnc_net.content.disk.target import DeviceTarget

_RESULTS_KEPT = 1024
_CLEAN_EVERY = 3600.0


class Receiver(StationBlock[ReceiverOptions]):
    """Takes transfers into a directory for as long as its `async with` block lasts.

    Iterating gives the result of each transfer, failed ones too; the last 1,024 are kept for a
    caller who falls behind. The options are those of `idnc receive`. A binary stream as the
    destination, or a `device` in its place, takes one transfer, as `once` does. With
    `require_key`, entering fails without a key on any interface but loopback.
    """

    @init_takes(ReceiverOptions)
    def __init__(self, options: ReceiverOptions) -> None:
        super().__init__(options)
        self._once = options.once or not isinstance(options.destination, str | os.PathLike)
        self._results: deque[ReceiveResult] = deque(maxlen=_RESULTS_KEPT)
        self._disk: DeviceTarget | None = None

    @property
    def loopback(self) -> bool:
        """Whether the interface in use is loopback."""
        return self._host is not None and self._host.attachment.loopback

    async def _open(self, stack: contextlib.AsyncExitStack) -> Coroutine[Any, Any, None]:
        target, max_size = self._options.destination, self._options.max_size
        if target is None:
            self._disk = disk = await self._claim_device(stack)
            files, place = Files(disk.sink), disk.place
        elif isinstance(target, str | os.PathLike):
            destination = await self._open_directory(Path(target), stack)
            files, place = Files(destination.sink, lambda: destination.was_empty), destination.place
        else:
            from idnc_net.content.pipe import PipeSink

            files, place = Files(lambda: PipeSink(target, max_size=max_size), lambda: True), b""
        ended = await self._open_station(
            stack, files, once=self._once, place=place, require_key=self._options.require_key
        )
        if self._disk is not None:
            stack.callback(self._disk.interrupt)
        return ended

    async def _claim_device(self, stack: contextlib.AsyncExitStack) -> "DeviceTarget":
        from idnc_net.content.disk.target import DeviceTarget

        options, loop = self._options, asyncio.get_running_loop()
        disk = DeviceTarget(
            os.fspath(options.device or ""),
            lambda notice: loop.call_soon_threadsafe(options.tell, notice),
            max_size=options.max_size,
            no_reuse=options.no_reuse,
        )
        stack.push_async_callback(in_thread, disk.close)
        await in_thread(disk.claim)
        return disk

    async def _open_directory(self, path: Path, stack: contextlib.AsyncExitStack) -> Destination:
        options = self._options
        links, owners, xattrs = (word in options.preserve for word in PRESERVABLE)
        mirroring = Mirroring(options.delete, links, owners, xattrs, options.recheck is not None)
        destination = await in_thread(
            lambda: Destination(
                path, max_size=options.max_size, no_reuse=options.no_reuse, mirroring=mirroring
            )
        )
        stack.push_async_callback(stop_task, asyncio.create_task(self._keep_clean(destination)))
        if destination.rechecker is not None and options.recheck is not None:
            from idnc_net.api.rechecking import keep_rechecking

            checks = keep_rechecking(
                destination.rechecker, options.recheck, self._ask_again, options.tell
            )
            stack.push_async_callback(stop_task, asyncio.create_task(checks))
        return destination

    def _ask_again(self) -> None:
        if self._driver is not None:
            self._driver.apply(self._driver.machine.repeat_served)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> ReceiveResult:
        ended = self._running()
        # The one result waits until the sender has it too, so that the caller may exit at once.
        while not ended.done() and (self._once or not self._results):
            await self._next_change()
        if ended.done() and not ended.cancelled():
            ended.result()
        if not self._results:
            raise StopAsyncIteration
        return self._results.popleft()

    async def _keep_clean(self, destination: Destination) -> None:
        while True:
            try:
                await in_thread(destination.clean)
            except OSError as error:
                problem = f"cannot remove what has expired in .idnc/displaced: {cause(error)}"
                self._options.tell(Notice("staging", problem))
            await asyncio.sleep(_CLEAN_EVERY)

    def _handle_event(self, event: Event) -> None:
        if isinstance(event, ReceiveResult):
            event = event if self._disk is None else self._disk.describe(event)
            self._results.append(event)
            self._changed.set()
        self._options.tell(event)


@takes(ReceiveOptions)
async def receive(options: ReceiveOptions) -> ReceiveResult:
    """Wait for one transfer and return how it ended. The options are those of `Receiver`."""
    async with Receiver(**vars(options), once=True) as receiver:
        return await anext(receiver)
