"""Runs blocking work off the event loop, and waits for it even when cancelled.

Work on files is always seen through, since a thread that was left behind could write to a
descriptor that has since been reused. Only a question to the system may be left behind.
"""

import asyncio
import contextlib
import logging
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from idnc_net.protocol import limits
from idnc_net.protocol.wire.outbox import Job

T = TypeVar("T")
Outcome = Callable[[], None]

SLOW_STOP = 3.0
"""Seconds after which a stop that waits for a thread says so."""
STILL_STOPPING = "stopping, but still waiting for a disk or pipe that is slow or does not answer"
_QUESTION_GRACE = 0.25
"""Seconds for which a cancelled question to the system may still finish."""
_NICENESS = 10


class Workers:
    """Runs submitted jobs in threads, those of one lane in order.

    `deliver` gets each outcome on the event loop. Call `close` once none is `outstanding`.
    """

    def __init__(self, deliver: Callable[[Outcome], None], *, low_priority: bool) -> None:
        self.outstanding = 0
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        prepare = lower_priority if low_priority else None
        self._threads = ThreadPoolExecutor(2 * limits.MAX_TRANSFERS, "idnc", prepare)
        self._lanes: dict[Hashable, deque[Job]] = {}
        self._lock = threading.Lock()

    def submit(self, job: Job) -> None:
        self.outstanding += 1
        with self._lock:
            running = job.lane in self._lanes
            self._lanes.setdefault(job.lane, deque()).append(job)
        if not running:
            self._threads.submit(self._work_through, job.lane)

    def close(self) -> None:
        self._threads.shutdown()

    def _work_through(self, lane: Hashable) -> None:
        while True:
            with self._lock:
                if not self._lanes[lane]:
                    del self._lanes[lane]
                    return
                job = self._lanes[lane].popleft()
            self._loop.call_soon_threadsafe(self._done, _run(job))

    def _done(self, outcome: Outcome) -> None:
        self.outstanding -= 1
        self._deliver(outcome)


def _run(job: Job) -> Outcome:
    try:
        return job.run()
    except BaseException as error:  # Such as SystemExit. Without an outcome its lane would hang.
        reason = repr(error)
        return lambda: job.failed(reason)


async def uninterrupted(
    work: Coroutine[Any, Any, T], on_cancel: Callable[[], None] = lambda: None
) -> T:
    """Run `work` to its end. A cancellation calls `on_cancel`, and is raised afterwards."""
    task = asyncio.ensure_future(work)
    cancellation: asyncio.CancelledError | None = None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
            on_cancel()
    if cancellation is not None:
        if not task.cancelled():
            task.exception()  # Marks it as seen: the cancellation is what the caller asked for.
        raise cancellation
    return task.result()


async def in_thread(work: Callable[[], T], on_cancel: Callable[[], None] = lambda: None) -> T:
    """Like `asyncio.to_thread`, but the thread is gone when this returns or is cancelled."""
    loop = asyncio.get_running_loop()

    async def run() -> T:
        with ThreadPoolExecutor(1, "idnc") as thread:
            return await loop.run_in_executor(thread, work)

    complaint: asyncio.TimerHandle | None = None

    def cancelled() -> None:
        nonlocal complaint
        warn = logging.getLogger("idnc_net").warning
        complaint = complaint or loop.call_later(SLOW_STOP, warn, STILL_STOPPING)
        on_cancel()

    try:
        return await uninterrupted(run(), cancelled)
    finally:
        if complaint is not None:
            complaint.cancel()


async def ask_system(question: Callable[[], T]) -> T:
    """Like `in_thread`, for a call that writes nothing and cannot be interrupted.

    A name look-up can take half a minute. When cancelled, this waits only a moment and then
    leaves the thread to end by itself, which does not keep the process from exiting.
    """
    loop = asyncio.get_running_loop()
    answer: Future[T] = Future()
    over = asyncio.Event()

    def ask() -> None:
        try:
            answer.set_result(question())
        except BaseException as error:
            answer.set_exception(error)
        with contextlib.suppress(RuntimeError):  # The loop has been closed.
            loop.call_soon_threadsafe(over.set)

    thread = threading.Thread(target=ask, name="idnc question", daemon=True)
    thread.start()
    try:
        await over.wait()
    except asyncio.CancelledError:
        grace = loop.call_later(_QUESTION_GRACE, over.set)
        try:
            await uninterrupted(over.wait())
        finally:
            grace.cancel()
        raise
    finally:
        if answer.done():
            thread.join()
    return answer.result()


async def stop_task(task: "asyncio.Task[Any]") -> None:
    """Cancel a task and wait until it is gone."""
    task.cancel()
    await uninterrupted(asyncio.wait([task]))
    if not task.cancelled():
        task.exception()  # Marks it as seen; whoever cared has asked already.


def lower_priority() -> None:
    """Let this thread yield the processor to those that serve a socket. Only Linux can.

    Receivers all finish a window at the same instant. Where they share a host, their hashing and
    writing would otherwise keep every event loop waiting, the sender's among them.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(_NICENESS)
