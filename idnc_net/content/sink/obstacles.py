"""Finds what in the destination would stop a transfer's entries from taking their names.

It only looks. A receiver asks it before any data is sent, and again before the first rename.
"""

import os
import stat
import sys
from array import array

from idnc_net.content.fs.directory import is_directory, is_ours
from idnc_net.content.fs.files import check_running
from idnc_net.content.fs.mounts import MountTable
from idnc_net.content.fs.names import STAGING, cause, show
from idnc_net.content.manifest import TOP, Kind
from idnc_net.content.sink import displaced
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import SinkContext
from idnc_net.records import dataclass, field

_LOCKING_FLAGS = stat.UF_IMMUTABLE | stat.SF_IMMUTABLE | stat.UF_APPEND | stat.SF_APPEND


@dataclass
class Volume:
    """The part of a transfer that lands on one file system."""

    entries: "array[int]" = field(default_factory=lambda: array("i"))
    written: "array[int]" = field(default_factory=lambda: array("i"))
    """Those of the entries that have to be made."""
    freed: dict[int, int] = field(default_factory=dict)
    """For each that replaces an older file on a mount inside DIR, that file's size."""


@dataclass
class _Parent:
    """A directory of the manifest, as the destination has it."""

    status: os.stat_result | None
    """None if it is yet to be made, or cannot be looked into before the commit unlocks it."""
    volume: Volume
    found_writable: bool = False


def displaces(kind: int, old: os.stat_result) -> bool:
    """Return whether `old` must be moved aside, not just replaced, by an entry of this kind."""
    if kind == Kind.DIRECTORY:
        return not is_directory(old)
    return not (stat.S_ISLNK if kind == Kind.LINK else stat.S_ISREG)(old.st_mode)


class Obstacles:
    """Looks at the destination as it is now. Make a new one for each call of `check_all`."""

    def __init__(self, context: SinkContext) -> None:
        self._context, self._manifest, self._staging = context, context.manifest, context.stage.area
        self._path, self._device = os.path.realpath(context.path), self._staging.own_status().st_dev
        self._mounts = MountTable()
        inside = os.path.join(self._path, b"")
        self._has_mounts = any(point.startswith(inside) for point in self._mounts.points)

    def check_all(self, comparison: Comparison) -> list[Volume]:
        """Raise TransferError at an obstacle. Return the volumes, with the stage's own first."""
        manifest, volumes = self._manifest, {self._device: Volume()}
        top = self._context.directory(TOP).own_status()
        parents = {TOP: _Parent(top, volumes.setdefault(top.st_dev, Volume()))}
        up_to_date, preserver = comparison.up_to_date, self._context.preserver
        for index, kind in enumerate(manifest.kinds):
            place = parents[manifest.parents[index]]
            place.volume.entries.append(index)
            if up_to_date[index]:
                continue
            old = None
            if place.status:
                check_running(self._context.stop)
                old = self._look(index, place)
            if kind == Kind.DIRECTORY:
                if old and is_directory(old):
                    if preserver and not (is_ours(old) or comparison.has_attributes(index, old)):
                        why = "another user owns it, so its attributes cannot be preserved"
                        raise self._context.refusal(index, why)
                    parents[index] = _Parent(old, volumes.setdefault(old.st_dev, Volume()))
                    continue
                parents[index] = _Parent(None, place.volume)
            self._check_writable(index, place)
            place.volume.written.append(index)
            if old:
                self._check_replaceable(index, old, place)
                if place.volume is not volumes[self._device]:
                    place.volume.freed[index] = old.st_size
        for index, origin in comparison.linked.items():
            here, there = (parents[manifest.parents[each]].volume for each in (index, origin))
            if not up_to_date[index] and (here is not there or self._lie_apart(index, origin)):
                why = f"its hard link '{show(manifest.path(origin))}' lies on another mount here"
                raise self._context.refusal(index, why)
        return list(volumes.values())

    def check_displaceable(self, index: int, old: os.stat_result) -> None:
        """Raise TransferError unless `old`, which has the entry's name, can be displaced whole."""
        is_plain = stat.S_IFMT(old.st_mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        if not (is_plain or self._context.mirroring.delete):
            raise self._context.refusal(
                index, "a device, named pipe or socket has that name, and is never replaced"
            )
        if why := self._why_immovable(index, old):
            what = "directory" if is_directory(old) else "file or link"
            raise self._context.refusal(
                index, f"the {what} of that name cannot be displaced, as {why}; move it away"
            )

    def _why_immovable(self, index: int, old: os.stat_result) -> str | None:
        parent, path = self._context.parent_of(index), self._full_path(index)
        if is_directory(old) and (point := self._mounts.first_within(path)):
            return "it is a mount point" if point == path else f"{show(point)} is a mount point"
        area = os.path.join(self._path, STAGING, displaced.AREA)
        if (
            self._mounts.point_of(os.path.dirname(path)) != self._mounts.point_of(area)
            or parent.own_status().st_dev != self._device
        ):
            return f"it lies on another file system or mount than {STAGING.decode()}"
        # Moving a directory rewrites its entry "..".
        name = self._manifest.name(index)
        if is_directory(old) and not (parent.may_write(name) or _can_be_unlocked(old)):
            return "this user may not change it"
        status = self._staging.status(displaced.AREA)
        if status and not (is_directory(status) and self._staging.may_write(displaced.AREA)):
            return f"{show(area)} is not a directory that this user may write to"
        return None

    def _lie_apart(self, *entries: int) -> bool:
        """Whether a bind mount lies between them, which the device does not show."""
        holders = (os.path.dirname(self._full_path(index)) for index in entries)
        return self._has_mounts and len(set(map(self._mounts.point_of, holders))) > 1

    def _look(self, index: int, place: _Parent) -> os.stat_result | None:
        try:
            return self._context.status(index)
        except PermissionError as error:
            if not (place.status and _can_be_unlocked(place.status)):
                raise self._context.refusal(
                    index, f"its directory is closed: {cause(error)}"
                ) from error
            place.status = None
        except (OSError, ValueError):
            pass  # A name that cannot be looked up is not there. `NameCheck` says what is wrong.
        return None

    def _check_writable(self, index: int, place: _Parent) -> None:
        if place.status is None or place.found_writable:
            return
        parent = self._context.parent_of(index)
        if not parent.may_write(b"."):
            if parent.free_space().read_only:
                raise self._context.refusal(index, "its directory is on a read-only file system")
            if self._manifest.parents[index] == TOP or not _can_be_unlocked(place.status):
                raise self._context.refusal(index, "this user may not write to its directory")
        place.found_writable = True

    def _check_replaceable(self, index: int, old: os.stat_result, place: _Parent) -> None:
        if displaces(self._manifest.kinds[index], old):
            self.check_displaceable(index, old)
        holder = place.status
        if holder and holder.st_mode & stat.S_ISVTX and not (is_ours(old) or is_ours(holder)):
            raise self._context.refusal(index, "another user owns that name, in a sticky directory")
        if self._has_mounts and self._full_path(index) in self._mounts.points:
            raise self._context.refusal(index, "the file of that name is a mount point")
        if self._is_immutable(index, old):
            raise self._context.refusal(index, "the file of that name is marked as immutable")

    def _is_immutable(self, index: int, old: os.stat_result) -> bool:
        if sys.platform != "linux":
            return bool(getattr(old, "st_flags", 0) & _LOCKING_FLAGS)
        # Linux does not give the flag with the status. It shows when an owner may not write.
        if not stat.S_ISREG(old.st_mode) or old.st_uid != os.geteuid() or not old.st_mode & 0o200:
            return False
        parent, name = self._context.parent_of(index), self._manifest.name(index)
        return not parent.may_write(name) and parent.status(name) is not None

    def _full_path(self, index: int) -> bytes:
        return os.path.join(self._path, self._manifest.path(index))


def _can_be_unlocked(directory: os.stat_result) -> bool:
    """Whether it is shut only by a mode that its owner, this user, can change."""
    return is_ours(directory) and directory.st_mode & 0o700 != 0o700
