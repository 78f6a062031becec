"""Runs independent jobs on an executor: by default, a process per core."""

import contextlib
import itertools
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from typing import Any, TypeVar

from idnc_net.errors import IdncError, InputError

Job = TypeVar("Job")
Result = TypeVar("Result")

MAX_WORKERS = 256
_MAX_SUBMITTED = 4096  # Enough to keep a cluster busy.


def run_jobs(
    work: Callable[[Job], Result],
    jobs: Iterable[Job],
    executor: Executor | None,
    workers: int | None,
) -> Generator[tuple[Job, Result], None, None]:
    """Each job with its result, in no fixed order. One worker means this process."""
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be from 1 to {MAX_WORKERS}")
    if executor is not None:
        yield from _submit(work, iter(jobs), executor)
    elif (workers := workers or _cores()) == 1:
        yield from ((job, work(job)) for job in jobs)
    else:
        with _process_pool(workers) as pool:
            yield from _submit(work, iter(jobs), pool)


def _submit(
    work: Callable[[Job], Result], jobs: Iterator[Job], executor: Executor
) -> Generator[tuple[Job, Result], None, None]:
    running: dict[Any, Job] = {}
    try:
        while True:
            for job in itertools.islice(jobs, _MAX_SUBMITTED - len(running)):
                running[executor.submit(work, job)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except BrokenExecutor:
        raise IdncError("a worker process died; if memory ran out, use fewer workers") from None
    finally:
        for future in running:
            future.cancel()


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, MAX_WORKERS)


@contextlib.contextmanager
def _process_pool(workers: int) -> Iterator[Executor]:
    dismissed, dismiss = multiprocessing.Pipe(duplex=False)
    with dismissed, dismiss:
        pool = ProcessPoolExecutor(workers, initializer=_serve_until, initargs=(dismissed,))
        try:
            yield pool
        except BaseException:
            dismiss.send_bytes(b"")  # A running job may be long, and nobody wants its result.
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _serve_until(dismissed: Any) -> None:
    """In a worker: leave Ctrl-C to the parent, and exit when it says so or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def watch() -> None:
        multiprocessing.connection.wait([dismissed, *([parent.sentinel] if parent else [])])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
