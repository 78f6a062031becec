"""Receives files, trees and streams."""

import asyncio
import contextlib
import os
from collections import deque
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, Self

from idnc_net.api.hosting.station import StationBlock
from idnc_net.api.options import ReceiveOptions, ReceiverOptions, init_takes, takes
from idnc_net.content.fs.names import cause
from idnc_net.content.sink.destination import Destination
from idnc_net.net.workers import in_thread, stop_task
from idnc_net.protocol.events import Event, Notice, ReceiveResult
from idnc_net.protocol.receiver.intake.files import Files

_RESULTS_KEPT = 1024
_CLEAN_EVERY = 3600.0


class Receiver(StationBlock[ReceiverOptions]):
    """Takes transfers into a directory for as long as its `async with` block lasts.

    Iterating gives the result of each transfer, failed ones too; the last 1,024 are kept for a
    caller who falls behind. The options are those of `idnc receive`. A binary stream as the
    destination takes one transfer, as `once` does. With `require_key`, entering fails without a
    key on any interface but loopback.
    """

    @init_takes(ReceiverOptions)
    def __init__(self, options: ReceiverOptions) -> None:
        super().__init__(options)
        self._once = options.once or not isinstance(options.destination, str | os.PathLike)
        self._results: deque[ReceiveResult] = deque(maxlen=_RESULTS_KEPT)

    @property
    def loopback(self) -> bool:
        """Whether the interface in use is loopback."""
        return self._host is not None and self._host.attachment.loopback

    async def _open(self, stack: contextlib.AsyncExitStack) -> Coroutine[Any, Any, None]:
        target, max_size = self._options.destination, self._options.max_size
        if isinstance(target, str | os.PathLike):
            destination = await in_thread(
                lambda: Destination(
                    Path(target), max_size=max_size, no_reuse=self._options.no_reuse
                )
            )
            stack.push_async_callback(stop_task, asyncio.create_task(self._keep_clean(destination)))
            files, place = Files(destination.sink), destination.place
        else:
            from idnc_net.content.pipe import PipeSink

            files, place = Files(lambda: PipeSink(target, max_size=max_size)), b""
        return await self._open_station(
            stack, files, once=self._once, place=place, require_key=self._options.require_key
        )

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
            self._results.append(event)
            self._changed.set()
        self._options.tell(event)


@takes(ReceiveOptions)
async def receive(options: ReceiveOptions) -> ReceiveResult:
    """Wait for one transfer and return how it ended. The options are those of `Receiver`."""
    async with Receiver(**vars(options), once=True) as receiver:
        return await anext(receiver)
