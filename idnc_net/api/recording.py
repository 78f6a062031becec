"""Writes the trace of `send --record` without holding up the transfer."""

import contextlib
import os
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from idnc_net.api.options import Listener
from idnc_net.channel.trace import TraceWriter
from idnc_net.content.fs.names import show
from idnc_net.errors import InputError
from idnc_net.net.workers import in_thread
from idnc_net.protocol.events import Event, FirstPass, Notice

BACKLOG = 1024
"""How many windows may wait for the disk. Those beyond it are left out of the trace."""


@contextlib.asynccontextmanager
async def recording(
    path: Path, is_sent: Callable[[os.stat_result], bool], listener: Listener
) -> AsyncIterator[Listener]:
    """Give a listener that records each first pass and hands every event on to `listener`."""
    traces: list[TraceWriter] = []  # A list, so that a cancelled opening is closed as well.
    writer, room, left_out = ThreadPoolExecutor(1, "idnc"), threading.Semaphore(BACKLOG), 0

    def begin() -> None:
        with contextlib.suppress(OSError):  # The writer says what is wrong with the path.
            if is_sent(path.stat()):
                raise InputError(
                    f"cannot record to {show(path)}: that file is being sent, and the trace would "
                    "overwrite it; choose another name, or exclude it"
                )
        traces.append(TraceWriter(path))

    def record(event: Event) -> None:
        nonlocal left_out
        if isinstance(event, FirstPass):
            if room.acquire(blocking=False):
                added = writer.submit(traces[0].add, event.packets, event.losses)
                added.add_done_callback(lambda _: room.release())
            else:
                left_out += 1
        listener(event)

    def finish() -> bool:
        writer.shutdown()
        return all(trace.close() for trace in traces)

    try:
        await in_thread(begin)
        yield record
    finally:
        if not await in_thread(finish):
            listener(Notice("no-trace", f"no first pass was sent, so {path} was not written"))
        elif left_out:
            message = f"the disk was too slow, so {path} lacks {left_out:,} of the windows"
            listener(Notice("short-trace", message))
