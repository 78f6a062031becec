"""Reading, writing and recognising open files, the same on every platform."""

import io
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from blake3 import blake3

from idnc_net.errors import TransferError
from idnc_net.units import format_size

COARSEST_TIME = 2 * 10**9  # FAT rounds modification times to this many nanoseconds.
WINDOWS = os.name == "nt"
# Should a FIFO have taken a file's place, opening it must not wait for a peer.
OPEN_FLAGS: int = getattr(os, "O_BINARY", 0) | getattr(os, "O_NONBLOCK", 0)
_ZEROS = memoryview(bytes(2**16))


def check_running(stop: threading.Event | None) -> None:
    """Raise TransferError if `stop` is set. Long work calls this between its steps."""
    if stop is not None and stop.is_set():
        raise TransferError("interrupted")


def stamp(status: os.stat_result) -> int:
    """A number that changes when the file is written, even if its time is then set back.

    Windows has no time of the last change that `stat` and `fstat` agree on, so it is left out.
    """
    changed = 0 if WINDOWS else status.st_ctime_ns
    return hash((status.st_size, status.st_mtime_ns, changed, stat.S_IMODE(status.st_mode) & 0o666))


def signature(status: os.stat_result) -> int:
    """Like `stamp`, but it also changes when another file takes the name."""
    return hash((stamp(status), status.st_ino))


@contextmanager
def reading(path: bytes) -> Iterator[int]:
    """Open a file for reading, and give its descriptor."""
    descriptor = os.open(path, os.O_RDONLY | OPEN_FLAGS)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read_at(descriptor: int, offset: int, into: memoryview) -> int:
    """Fill `into`, or as much of it as the file holds."""
    file = io.FileIO(descriptor, closefd=False)
    file.seek(offset)
    done = 0
    while done < len(into) and (count := file.readinto(into[done:])):
        done += count
    return done


def write_all(descriptor: int, data: memoryview | bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]


def clear(data: memoryview) -> None:
    for at in range(0, len(data), len(_ZEROS)):
        data[at : at + len(_ZEROS)] = _ZEROS[: len(data) - at]


def write_zeros(descriptor: int, offset: int, count: int, stop: threading.Event) -> None:
    os.lseek(descriptor, offset, os.SEEK_SET)
    for done in range(0, count, 2**20):
        check_running(stop)
        write_all(descriptor, bytes(min(2**20, count - done)))


def digest_of(descriptor: int, stop: threading.Event | None) -> bytes:
    """Return the BLAKE3 hash of an open file, from its current position to its end."""
    hasher = blake3()
    while block := os.read(descriptor, 2**20):
        check_running(stop)
        hasher.update(block)
    return hasher.digest()


def check_size(size: int, max_size: int | None) -> None:
    if max_size is not None and size > max_size:
        raise TransferError(
            f"the transfer is larger than this receiver's --max-size of {format_size(max_size)}"
        )
