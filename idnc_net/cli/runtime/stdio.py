"""Reads standard input or the keyboard without blocking the event loop.

A pipe, socket or terminal is waited for on the loop. It is never made non-blocking, since other
processes share that flag. A file cannot be waited for, nor can a pipe on Windows, so a thread
reads those.
"""

import asyncio
import contextlib
import os
import select
import stat
import sys
from collections.abc import Iterator
from typing import BinaryIO, Literal, TextIO

from idnc_net.cli.output.tty import in_background
from idnc_net.errors import TransferError

_READ_BYTES = 2**18
_POLL_SECONDS = 0.05


class Input:
    """One descriptor to read from."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        mode = os.fstat(descriptor).st_mode
        self._typed = os.isatty(descriptor)
        self._pollable = sys.platform != "win32" and (
            self._typed or stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
        )

    async def read(self) -> bytes:
        """What has arrived; nothing only at the end."""
        try:
            if not self._pollable:
                from idnc_net.net.workers import ask_system  # Nothing can interrupt the read.

                return await ask_system(lambda: os.read(self._descriptor, _READ_BYTES))
            while True:
                await self._wait()
                if self._typed and in_background(self._descriptor):
                    await asyncio.sleep(_POLL_SECONDS)  # What is typed now is for another job.
                elif select.select([self._descriptor], [], [], 0)[0]:
                    with contextlib.suppress(BlockingIOError):  # Another reader was quicker.
                        return os.read(self._descriptor, _READ_BYTES)
        except OSError as error:
            raise TransferError(f"cannot read the input: {error.strerror}") from None

    async def _wait(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        try:
            loop.add_reader(self._descriptor, ready.set)
        except OSError:  # On macOS kqueue refuses /dev/tty, which only select can watch.
            await asyncio.sleep(_POLL_SECONDS)
            return
        try:
            await ready.wait()
        finally:
            loop.remove_reader(self._descriptor)


@contextlib.contextmanager
def enter_key(*, stdin_is_payload: bool) -> Iterator[asyncio.Event | None]:
    """An event that Enter sets, or None if nobody is at a keyboard. Needs a running loop."""
    terminal = _open_terminal(stdin_is_payload)
    if terminal is None:
        yield None
        return
    pressed = asyncio.Event()

    async def listen() -> None:
        with contextlib.suppress(TransferError):
            if await Input(terminal).read():
                pressed.set()

    listening = asyncio.create_task(listen())
    listening.add_done_callback(lambda _: os.close(terminal))
    try:
        yield pressed
    finally:
        listening.cancel()


def _open_terminal(stdin_is_payload: bool) -> int | None:
    # A payload that is being typed must keep its lines, and a redirected stdin means "do not ask".
    if sys.platform == "win32" or os.isatty(0) == stdin_is_payload:
        return None
    try:
        terminal = (
            os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK) if stdin_is_payload else os.dup(0)
        )
    except OSError:
        return None
    if in_background(terminal):
        os.close(terminal)
        return None
    return terminal


def unbuffered(stream: TextIO, mode: Literal["rb", "wb"]) -> BinaryIO:
    """The stream without Python's buffer, whose lock a stalled thread would still hold at exit."""
    return os.fdopen(stream.fileno(), mode, buffering=0, closefd=False)
