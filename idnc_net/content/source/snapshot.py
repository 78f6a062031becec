"""Keeps one state of a file that goes on changing, so that this state can be sent."""

import os
import threading

from blake3 import blake3

from idnc_net.content.fs.files import check_running, read_at, stamp
from idnc_net.records import dataclass

_BLOCK = 2**20
_ATTEMPTS = 10


@dataclass(frozen=True)
class Snapshot:
    """One state of a file: a copy in memory or, for a large file, a digest of each block.

    Digests are enough for a file that only grows, because its first bytes stay where they are.
    """

    size: int
    time: int
    stamp: int
    copy: bytes | None = None
    blocks: tuple[bytes, ...] = ()
    steady: bool = True
    """Whether the file did not change while the digests were made."""
    growing: bool = False
    """Whether the file had only grown since the snapshot before this one."""

    @property
    def durable(self) -> bool:
        """Whether it can be expected to outlast further changes to the file."""
        return self.copy is not None or self.growing

    def read(self, descriptor: int, offset: int, into: memoryview) -> bool:
        """Fill `into` from the file by way of the digests. False if it no longer has the bytes."""
        end = offset + len(into)
        for start in range(offset - offset % _BLOCK, end, _BLOCK):
            block = _read(descriptor, start, min(_BLOCK, self.size - start))
            if blake3(block).digest() != self.blocks[start // _BLOCK]:
                return False
            first, last = max(start, offset), min(start + _BLOCK, end)
            into[first - offset : last - offset] = block[first - start : last - start]
        return True


def copy_of(descriptor: int, most: int) -> Snapshot | None:
    """Copy a file. None if it has more than `most` bytes, or never reads the same twice."""
    for _ in range(_ATTEMPTS):
        status = os.fstat(descriptor)
        if status.st_size > most:
            return None
        room = status.st_size + 2**16  # Reading must reach the end, even if that has moved.
        data = bytes(_read(descriptor, 0, room))
        if len(data) < room and data == bytes(_read(descriptor, 0, len(data))):
            return Snapshot(len(data), status.st_mtime_ns, stamp(status), data)
    return None


def digests_of(descriptor: int, earlier: Snapshot | None, stop: threading.Event) -> Snapshot:
    """Read a file once, and note whether it is the `earlier` one with more at its end."""
    status = os.fstat(descriptor)
    size, blocks = status.st_size, []
    for start in range(0, size, _BLOCK):
        check_running(stop)
        blocks.append(blake3(_read(descriptor, start, min(_BLOCK, size - start))).digest())
    steady = stamp(os.fstat(descriptor)) == stamp(status)
    growing = False
    if earlier is not None and earlier.blocks and earlier.size < size:
        whole = len(earlier.blocks) - 1
        growing = earlier.blocks[:whole] == tuple(blocks[:whole]) and earlier.read(
            descriptor, earlier.size - 1, memoryview(bytearray(1))
        )
    return Snapshot(size, status.st_mtime_ns, stamp(status), None, tuple(blocks), steady, growing)


def _read(descriptor: int, offset: int, length: int) -> memoryview:
    view = memoryview(bytearray(length))
    os.lseek(descriptor, 0, os.SEEK_SET)
    return view[: read_at(descriptor, offset, view)]
