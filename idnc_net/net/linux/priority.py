"""Thread priority, which only Linux keeps apart from the process's."""

import contextlib
import os

_NICENESS = 10


def give_way() -> None:
    """From now on this thread yields the processor to threads that serve a socket.

    Receivers all finish a window at the same instant. Where they share a host, their hashing and
    writing would otherwise keep every event loop waiting, the sender's among them.
    """
    with contextlib.suppress(AttributeError, OSError):
        os.nice(_NICENESS)
