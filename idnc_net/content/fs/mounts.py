"""What is mounted where, and what a mounted file system can hold and promise."""

import errno
import functools
import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from idnc_net.content.fs.platform_calls import file_system_type
from idnc_net.records import dataclass

_TABLE = "/proc/self/mountinfo"
# Linux's numbers for kinds of file system, as statfs gives them.
_EXT4, _XFS, _BTRFS, _F2FS = 0xEF53, 0x58465342, 0x9123683E, 0xF2F52010
_TMPFS, _FAT, _EXFAT = 0x01021994, 0x4D44, 0x2011BAB0
_ZFS, _BCACHEFS, _NTFS3, _OVERLAY = 0x2FC12FC1, 0xCA451A4E, 0x7366746E, 0x794C7630
_RAMFS, _SQUASHFS, _EROFS, _ISO9660 = 0x858458F6, 0x73717368, 0xE0F5E1E2, 0x9660
_LOCAL = {_EXT4, _XFS, _BTRFS, _F2FS, _TMPFS, _FAT, _EXFAT, _ZFS, _BCACHEFS, _NTFS3, _OVERLAY}
_LOCAL |= {_RAMFS, _SQUASHFS, _EROFS, _ISO9660}


class MountTable:
    """The mounts at one moment. Every path must be absolute and free of links.

    Linux lists them, bind mounts included. Elsewhere a mount shows as a change of device.
    """

    def __init__(self) -> None:
        self.points = frozenset[bytes]()
        self.devices = frozenset[int]()
        if sys.platform != "linux":
            return  # Wine shows its host's table, whose paths are not those of a Windows program.
        with suppress(OSError), open(_TABLE, "rb") as table:
            self.points, self.devices = _parse_table(table.read())

    def point_of(self, path: bytes) -> bytes:
        """Where the file system that holds `path` is mounted."""
        while not self._is_point(path) and (above := os.path.dirname(path)) != path:
            path = above
        return path

    def first_within(self, path: bytes) -> bytes | None:
        """A mount point at the directory `path` or below it, if there is one."""
        if self.points:
            below = os.path.join(path, b"")
            return min((p for p in self.points if p == path or p.startswith(below)), default=None)
        return next((place for place, _, _ in os.walk(path) if self._is_point(place)), None)

    def _is_point(self, path: bytes) -> bool:
        # On Windows, ismount fails on bytes.
        return path in self.points if self.points else os.path.ismount(os.fsdecode(path))


@functools.lru_cache(1)  # A transfer looks several times, and the table seldom changes.
def _parse_table(text: bytes) -> tuple[frozenset[bytes], frozenset[int]]:
    rows = [line.split(b" ") for line in text.split(b"\n") if line]
    points = frozenset(re.sub(rb"\\([0-7]{3})", _unescape, row[4]) for row in rows)
    return points, frozenset(os.makedev(*map(int, row[2].split(b":"))) for row in rows)


def is_mounted(device: int) -> bool:
    """Whether Linux lists a mount of this block device, or of one of its partitions."""
    return any(_is_part_of(mounted, device) for mounted in MountTable().devices)


def _is_part_of(part: int, disk: int) -> bool:
    inner, outer = (
        Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
        for number in (part, disk)
    )
    return inner.is_relative_to(outer)


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 8)])


@dataclass(frozen=True)
class FreeSpace:
    """What a file system has free. None stands for a figure that it does not give."""

    size: int | None = None
    inodes: int | None = None
    unit: int = 1
    """Each file is known to take a whole number of these bytes."""
    read_only: bool = False

    def holds(self, size: int, inodes: int) -> bool:
        """False if it is known to be too little."""
        has_size = self.size is None or self.size >= size
        return has_size and (self.inodes is None or self.inodes >= inodes)


def free_space(place: int | bytes) -> FreeSpace:
    """Return what is free at a descriptor or a path. A total of 0, as on ramfs, means unknown."""
    with suppress(OSError):
        if not hasattr(os, "statvfs"):
            if isinstance(place, bytes) and (usage := shutil.disk_usage(os.fsdecode(place))).total:
                return FreeSpace(usage.free)
            return FreeSpace()
        figures = os.statvfs(place)
        # Other file systems pack small files together, or report a unit that they do not use.
        whole = _type_of(place) in (_EXT4, _XFS, _TMPFS, _FAT, _EXFAT)
        return FreeSpace(
            figures.f_bavail * figures.f_frsize if figures.f_blocks else None,
            figures.f_favail if figures.f_files else None,
            max(1, figures.f_frsize) if whole else 1,
            bool(figures.f_flag & getattr(os, "ST_RDONLY", 1)),
        )
    return FreeSpace()


def can_grow_to(descriptor: int, size: int) -> bool:
    """False if the file system or `ulimit -f` is known to stop this regular file short of `size`.

    Nothing is written: Linux refuses to seek past the largest file that a file system can hold.
    """
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY and size > limit:
            return False
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        os.lseek(descriptor, size, os.SEEK_SET)
    except OSError as error:
        return error.errno not in (errno.EINVAL, errno.EFBIG)
    os.lseek(descriptor, position, os.SEEK_SET)
    return True


def identity_of(descriptor: int | None, mount_point: bytes) -> tuple[int, int]:
    """What stays the same when a disk is mounted again, even under another device number.

    That is the kind of its file system, and the id of those kinds that take it from their UUID.
    """
    kind = _type_of(descriptor)
    if kind in (_EXT4, _BTRFS):  # Below the mount point, each btrfs subvolume has its own id.
        return kind, os.statvfs(mount_point).f_fsid
    return kind, 0


def syncs_as_a_whole(descriptor: int | None) -> bool:
    """Whether one syncfs is as good as an fsync of every file.

    It never reaches the daemon behind a FUSE mount, and before Linux 5.8 it reports no errors.
    """
    if _type_of(descriptor) not in (_EXT4, _XFS, _BTRFS, _F2FS, _TMPFS):
        return False
    return [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]] >= [5, 8]


def is_local(descriptor: int | None) -> bool:
    """Whether the file system is known to change only through this kernel, unlike NFS or FUSE."""
    return _type_of(descriptor) in _LOCAL


def _type_of(place: int | bytes | None) -> int:
    return file_system_type(place) if isinstance(place, int) else 0
