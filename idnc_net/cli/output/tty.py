"""What the commands need to know about a terminal."""

import os
import sys
from typing import IO, Any


def is_terminal(stream: IO[Any]) -> bool:
    """Like `isatty`, which on Windows is also true of NUL and of every other character device."""
    if not stream.isatty():
        return False
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))
    return True


def in_background(terminal: int) -> bool:
    """Whether another job has the terminal. Reading it would then stop this process."""
    if sys.platform == "win32":
        return False
    try:
        return os.tcgetpgrp(terminal) not in (0, os.getpgrp())
    except OSError:  # Not our controlling terminal, so job control does not apply.
        return False


def writing_would_stop_us(terminal: int) -> bool:
    """Whether this is a background job on a terminal that is set to `stty tostop`."""
    if sys.platform == "win32" or not in_background(terminal):
        return False
    import termios

    try:
        return bool(termios.tcgetattr(terminal)[3] & termios.TOSTOP)
    except termios.error:
        return False
