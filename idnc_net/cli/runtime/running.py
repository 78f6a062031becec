"""Runs a command's coroutine so that a signal cancels it and its clean-up still happens."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Coroutine, Iterator
from types import FrameType
from typing import Any, TypeVar

from idnc_net.cli.output import log

T = TypeVar("T")
_COLLECT_EVERY = 700
_ECHO_SECONDS = 1.0
"""Wrappers such as timeout(1) deliver one signal twice, which must not count as impatience."""


def run(work: Coroutine[Any, Any, T], *, daemon: bool = False, verbose: bool = False) -> T:
    """Return the result. A signal ends it with status 130, but SIGTERM ends a daemon with 0.

    From here until the command ends, all output goes through the queues of `log`. With
    `verbose` that includes the DEBUG records of the package's loggers.
    """
    caught: list[tuple[int, float]] = []
    failures: list[Exception] = []
    # Only the selector loop can watch a socket. It is the default everywhere but on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        loop = runner.get_loop()
        task = loop.create_task(work)
        loop.call_soon(_resume_collecting)  # The task's first step does the heavy imports.

        def output_failed(error: Exception) -> None:
            failures.append(error)
            with contextlib.suppress(RuntimeError):  # The loop has closed; `log.finish` tells.
                loop.call_soon_threadsafe(task.cancel)

        output = log.start_queueing(output_failed)
        output.wait_at_exit = not daemon
        logging.lastResort = _ToLog(logging.WARNING)
        if verbose:
            logger = logging.getLogger("idnc_net")
            logger.setLevel(logging.DEBUG)
            logger.handlers = [_ToLog()]

        def stop(number: int, _: FrameType | None) -> None:
            output.wait_at_exit = False
            if not caught:
                caught.append((number, loop.time()))
                loop.call_soon_threadsafe(task.cancel)
            elif loop.time() - caught[0][1] > _ECHO_SECONDS:
                os._exit(130)  # Asked again: the user will not wait for the clean-up.

        previous = {number: signal.signal(number, stop) for number in _stop_signals()}
        try:
            with _woken_by_signals(loop):
                return loop.run_until_complete(task)
        except asyncio.CancelledError:
            if failures and not caught:
                raise failures[0] from None
            if not caught:
                raise
            raise SystemExit(0 if daemon and caught[0][0] != signal.SIGINT else 130) from None
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


def _resume_collecting() -> None:
    """Keep garbage from piling up from here on, as `main` lets it during start-up."""
    gc.freeze()
    gc.set_threshold(_COLLECT_EVERY)


class _ToLog(logging.Handler):
    """Queues the records of `--verbose`, and what asyncio would write straight to stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            lines = self.format(record).splitlines()
        except Exception as error:  # A faulty log call must not end a transfer.
            lines = [f"cannot format {record.msg!r}: {error}"]
        for line in lines:
            if record.levelno >= logging.WARNING:
                log.warning(line)
            else:
                clock = time.strftime("%H:%M:%S", time.localtime(record.created))
                name = ".".join(record.name.split(".")[1:][-2:])
                log.debug(f"{clock}.{int(record.msecs):03} {name}: {line}")


def _stop_signals() -> list[int]:
    numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    return numbers


@contextlib.contextmanager
def _woken_by_signals(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """A signal may land on a worker thread, which would leave an idle loop asleep."""
    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        loop.add_reader(reader, reader.recv, 64)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            loop.remove_reader(reader)
