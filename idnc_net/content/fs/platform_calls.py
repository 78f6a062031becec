"""System calls that not every platform has, each with a way to do without."""

import errno
import os
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP})
_RENAME_EXCHANGE = 2
# The numbers are part of each kernel's interface, but not every Python build has names for them.
_F_SETPIPE_SZ, _F_GETPIPE_SZ = 1031, 1032
_F_FULLFSYNC = 51
_SEEK_DATA, _SEEK_HOLE = (4, 3) if sys.platform == "darwin" else (3, 4)
_FICLONE = 0x40049409
_PUNCH_HOLE_AND_KEEP_SIZE = 3
_DKIOCGETBLOCKSIZE, _DKIOCGETBLOCKCOUNT = 0x40046418, 0x40086419


def try_lock(descriptor: int) -> bool:
    """Take a lock that ends with the descriptor or the process. False if someone has it."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def sync_file(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        try:
            fcntl.fcntl(descriptor, _F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in UNSUPPORTED | {errno.ENOTTY}:
                raise
    os.fsync(descriptor)


def start_writeback(descriptor: int, offset: int, length: int) -> None:
    """Let the disk work during the transfer, so that the final sync finds little left."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # A Python build may lack the call.
            os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_DONTNEED)


def holes_in(descriptor: int, size: int) -> Iterator[tuple[int, int]]:
    """The holes in the first `size` bytes of a file, as far as the system tells of them."""
    at = 0
    with suppress(OSError):  # A system that knows no holes refuses these seeks.
        while (start := os.lseek(descriptor, at, _SEEK_HOLE)) < size:
            try:
                at = min(size, os.lseek(descriptor, start, _SEEK_DATA))
            except OSError as error:
                if error.errno != errno.ENXIO:  # Which means that no data follows.
                    raise
                at = size
            if at <= start:
                return
            yield start, at


def punch_hole(descriptor: int, offset: int, length: int) -> bool:
    """Make a range of a file a hole. False where that cannot be done."""
    return _fallocate(descriptor, _PUNCH_HOLE_AND_KEEP_SIZE, offset, length)


def allocate(descriptor: int, offset: int, length: int) -> bool:
    """Give an unwritten range of a file its room on the disk. False where that cannot be done."""
    return _fallocate(descriptor, 0, offset, length)


def _fallocate(descriptor: int, mode: int, offset: int, length: int) -> bool:
    try:
        from ctypes import c_int64
    except ImportError:
        return False
    return _linux_call("fallocate64", descriptor, mode, c_int64(offset), c_int64(length))


def clone_file(source: int, target: int) -> bool:
    """Make an empty file share all the blocks of another. False where there are no reflinks."""
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.ioctl(target, _FICLONE, source)
            return True
    return False


def widen_pipe(descriptor: int) -> None:
    """Move 1 MiB a system call, not 64 KiB."""
    if sys.platform == "linux":
        with suppress(OSError):
            if fcntl.fcntl(descriptor, _F_GETPIPE_SZ) < 2**20:
                fcntl.fcntl(descriptor, _F_SETPIPE_SZ, 2**20)


def device_size(descriptor: int) -> int:
    """The bytes that an open disk holds. Its position stays as it is.

    Raises OSError if the size cannot be found, or is 0, as for a drive without a medium.
    """
    if sys.platform == "darwin":  # There, seeking to the end of a disk gives 0.
        (block,) = struct.unpack("I", fcntl.ioctl(descriptor, _DKIOCGETBLOCKSIZE, bytes(4)))
        (count,) = struct.unpack("Q", fcntl.ioctl(descriptor, _DKIOCGETBLOCKCOUNT, bytes(8)))
        size = int(block * count)
    else:
        position = os.lseek(descriptor, 0, os.SEEK_CUR)
        size = os.lseek(descriptor, 0, os.SEEK_END)
        os.lseek(descriptor, position, os.SEEK_SET)
    if size <= 0:
        raise OSError(errno.ENXIO, "the device is empty or does not tell its size")
    return size


def sync_file_system(descriptor: int) -> bool:
    """Sync everything on the descriptor's file system. False where that cannot be done."""
    return _linux_call("syncfs", descriptor)


def file_system_type(descriptor: int) -> int:
    """Linux's number for the kind of file system that holds the descriptor; 0 if not known."""
    if sys.platform != "linux":
        return 0
    with suppress(OSError, ImportError):
        import ctypes

        answer = (ctypes.c_ulong * 64)()  # More than a struct statfs, which begins with the type.
        if _linux_call("fstatfs", descriptor, answer):
            return int(answer[0]) & 0xFFFFFFFF
    return 0


def exchange(directory: int, name: bytes, other_directory: int, other_name: bytes) -> bool:
    """Swap two names in one step. False where that cannot be done."""
    return _linux_call("renameat2", directory, name, other_directory, other_name, _RENAME_EXCHANGE)


def _linux_call(name: str, *arguments: object) -> bool:
    if sys.platform != "linux":
        return False
    try:
        import ctypes

        function = getattr(ctypes.CDLL(None, use_errno=True), name, None)
    except (ImportError, OSError):  # Python was built without libffi, or linked statically.
        return False
    if function is None:
        return False
    if function(*arguments) == 0:
        return True
    if (code := ctypes.get_errno()) in UNSUPPORTED:
        return False
    raise OSError(code, os.strerror(code))
