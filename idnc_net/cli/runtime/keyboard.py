"""Enter ends the wait for receivers."""

import asyncio
import contextlib
import os
import sys
from collections.abc import Iterator

from idnc_net.cli.output.tty import in_background
from idnc_net.cli.runtime.stdio import Input
from idnc_net.errors import TransferError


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
