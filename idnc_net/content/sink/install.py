"""Gives a finished stage's files their final names.

The order is what makes a crash harmless: first every file is made durable in the stage, then each
takes its name in one step, then the directories are made durable.
"""

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

from idnc_net.content.fs.directory import NEW_FILE, Directory, is_directory, where_supported
from idnc_net.content.fs.files import check_running, write_all
from idnc_net.content.fs.mounts import syncs_as_a_whole
from idnc_net.content.fs.names import show
from idnc_net.content.fs.platform_calls import holes_in, sync_file
from idnc_net.content.manifest import MODE_BITS, TOP, Kind
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import SinkContext
from idnc_net.content.sink.displaced import Displacement
from idnc_net.content.sink.obstacles import Obstacles, displaces, is_same_link
from idnc_net.content.sink.staging import staged_name
from idnc_net.errors import TransferError
from idnc_net.protocol.spans import Spans

# Above this many entries one syncfs beats an fsync each. Below, it would wait for others' data.
_MANY = 32
_WRITTEN_BACK_SECONDS = 600.0
"""Whatever was changed longer ago than this has reached the disk without our asking."""
MAX_CHANGES_LISTED = 1000


class Installation:
    """The commit of one transfer. Call `run` once, when every byte is in the stage."""

    def __init__(self, context: SinkContext, comparison: Comparison) -> None:
        manifest, stage = context.manifest, context.stage
        self._manifest, self._stage = manifest, stage
        self._context, self._comparison = context, comparison
        self._device = stage.directory.own_status().st_dev
        self._can_sync_in_bulk = syncs_as_a_whole(stage.directory.descriptor)
        self._unsynced = bytearray(len(manifest))
        """Marks the directories and up-to-date files that may not be on the disk as they are."""
        self._recently = time.time() - _WRITTEN_BACK_SECONDS
        self._changed: list[int] = []
        self.displacement = Displacement(stage.area)
        self.current = TOP
        """The entry being worked on, for an error's message."""

    @property
    def changed_paths(self) -> tuple[str, ...]:
        """What is new or different; "." stands for more than can be listed."""
        if len(self._changed) > MAX_CHANGES_LISTED:
            return (".",)
        return tuple(os.fsdecode(self._manifest.path(index)) for index in self._changed)

    def run(self, size: int) -> None:
        """Put every entry in its place. `size` is the stream's. Raises OSError, TransferError."""
        kinds = self._manifest.kinds
        self._finish_files(size)
        with self._stage.commit_lock(self._context.stop):
            # The destination may have changed during the transfer, or the wait for the lock.
            self._context.confirm()
            obstacles = Obstacles(self._context)
            obstacles.check_all(self._comparison.up_to_date)
            with closing(self.displacement):
                for self.current, kind in enumerate(kinds):
                    changed = self._install(self.current, kind, obstacles)
                    if changed and len(self._changed) <= MAX_CHANGES_LISTED:
                        self._changed.append(self.current)
            in_bulk = self._can_sync_in_bulk and self._unsynced.count(True) > _MANY
            in_bulk = in_bulk and self._stage.directory.sync_file_system()  # A sandbox may lack it.
            # Deepest first: filling a directory changes its time, and its mode may shut us out.
            for self.current in reversed(range(len(kinds))):
                if kinds[self.current] == Kind.DIRECTORY:
                    self._finish_directory(self.current, in_bulk=in_bulk)
                elif self._unsynced[self.current]:
                    self._sync_unchanged(self.current, in_bulk=in_bulk)
        self.current = TOP
        if in_bulk:
            self._stage.directory.sync_file_system()
        self._context.directory(TOP).sync()

    def _finish_files(self, size: int) -> None:
        manifest, stage = self._manifest, self._stage.directory
        files = bytes([Kind.FILE, Kind.IMAGE, Kind.PIPE])
        # This first sync takes the data. Where it cannot be trusted, it still speeds up the fsyncs.
        in_bulk = self._comparison.missing > _MANY and stage.sync_file_system()
        in_bulk &= self._can_sync_in_bulk
        for self.current, kind in enumerate(manifest.kinds):
            if kind in files and not self._comparison.up_to_date[self.current]:
                check_running(self._context.stop)
                length = size if kind == Kind.PIPE else manifest.sizes[self.current]
                self._finish_file(self.current, length, in_bulk=in_bulk)
        self.current = TOP
        if in_bulk:
            stage.sync_file_system()

    def _finish_file(self, index: int, size: int, *, in_bulk: bool) -> None:
        stage, name = self._stage.directory, staged_name(index)
        if size == 0:
            stage.remove(name)
        with stage.opened(name, os.O_WRONLY if size else NEW_FILE) as descriptor:
            if (found := os.fstat(descriptor).st_size) < size:
                raise OSError(errno.EIO, "something else cut its staged copy short")
            if found > size:
                os.ftruncate(descriptor, size)
            self._set_attributes(index, stage, name, descriptor)
            if not in_bulk:
                sync_file(descriptor)

    def _set_attributes(self, index: int, holder: Directory, name: bytes, descriptor: int) -> None:
        """Give a new file its mode and time. A pipe has neither, an image no time."""
        kind, mode = self._manifest.kinds[index], self._manifest.mode(index)
        if kind == Kind.FILE:
            holder.set_time(name, self._manifest.times[index])
        if kind == Kind.PIPE:
            return
        if os.chmod in os.supports_fd:
            with where_supported():
                os.chmod(descriptor, mode)
        else:
            holder.set_mode(name, mode)

    def _install(self, index: int, kind: int, obstacles: Obstacles) -> bool:
        """Whether the entry is new or different."""
        parent, name = self._context.parent_of(index), self._manifest.name(index)
        old = parent.status(name)
        if self._comparison.up_to_date[index]:
            return self._confirm(index, parent, name, old)
        if old and is_directory(old):
            self._context.refuse_staging(index, old)
        if old and displaces(kind, old):
            obstacles.check_displaceable(index, old)  # A locked directory may have hidden it.
            self._displace(index, parent, name, old)
        elif old and kind == Kind.DIRECTORY:
            parent.unlock(name, old)
            changed = old.st_mode & MODE_BITS != self._manifest.mode(index)
            has_time = old.st_mtime_ns == self._manifest.times[index]
            self._unsynced[index] = changed or not has_time or old.st_ctime > self._recently
            return changed
        elif old and is_same_link(self._context, index, old):
            return False
        elif kind == Kind.DIRECTORY:
            parent.make_directory(name)
        elif kind == Kind.LINK:
            self._put_link(parent, name)
        else:
            self._put_file(index, parent, name)
        self._unsynced[index] = kind == Kind.DIRECTORY
        if (above := self._manifest.parents[index]) != TOP:
            self._unsynced[above] = True
        return True

    def _confirm(
        self, index: int, parent: Directory, name: bytes, old: os.stat_result | None
    ) -> bool:
        if old is None or not self._comparison.still_up_to_date(index, old):
            raise TransferError(
                f"'{show(self._manifest.path(index))}' was changed on the receiver during the "
                "transfer; send it again"
            )
        if changed := not self._comparison.has_time(index, old):
            parent.set_time(name, self._manifest.times[index])
        if not self._comparison.has_mode(index, old):
            parent.set_mode(name, self._manifest.mode(index))
            new = parent.status(name)  # A file system without modes has not changed.
            changed |= new is None or new.st_mode != old.st_mode
        # "Complete" covers this file too, and whoever wrote it a moment ago may not have synced.
        self._unsynced[index] = changed or old.st_ctime > self._recently
        return changed

    def _displace(self, index: int, parent: Directory, name: bytes, old: os.stat_result) -> None:
        manifest, stage = self._manifest, self._stage.directory
        kind, draft = manifest.kinds[index], staged_name(index)
        if kind == Kind.DIRECTORY:
            stage.remove(draft)
            stage.make_directory(draft)
        elif kind == Kind.LINK:
            stage.remove(draft)
            self._make_link(stage, draft)
        if is_directory(old):
            parent.unlock(name, old)
        path = [manifest.name(step) for step in manifest.lineage(index)]
        self.displacement.replace(parent, path, stage, draft)
        self.displacement.restore_mode(name, old)

    def _put_file(self, index: int, parent: Directory, name: bytes) -> None:
        stage, staged = self._stage.directory, staged_name(index)
        if not _moved(stage, staged, parent, name):
            self._put_beside(self._copy, parent, name)
            stage.unlink(staged)

    def _put_link(self, parent: Directory, name: bytes) -> None:
        stage, draft = self._stage.directory, staged_name(self.current)
        if parent.own_status().st_dev == self._device:  # Else the stage's may not hold links.
            stage.remove(draft)
            self._make_link(stage, draft)
            if _moved(stage, draft, parent, name):
                return
        self._put_beside(self._make_link, parent, name)

    def _put_beside(
        self, make: Callable[[Directory, bytes], None], parent: Directory, name: bytes
    ) -> None:
        """Nothing can be renamed across a mount point, so the draft is made on its far side."""
        draft = self._stage.draft_name
        parent.remove(draft)
        try:
            make(parent, draft)
            parent.move(draft, parent, name)
        finally:
            parent.remove(draft)

    def _make_link(self, holder: Directory, name: bytes) -> None:
        holder.make_link(name, self._manifest.target(self.current))
        holder.set_time(name, self._manifest.times[self.current])

    def _copy(self, holder: Directory, name: bytes) -> None:
        stage, staged = self._stage.directory, staged_name(self.current)
        with holder.opened(name, NEW_FILE) as copy:
            self._set_attributes(self.current, holder, name, copy)  # Private before it has content.
            stage.set_mode(staged, 0o600)
            with stage.opened(staged) as original:
                size = os.fstat(original).st_size
                for start, end in Spans.merging(holes_in(original, size)).gaps(0, size):
                    for descriptor in (original, copy):
                        os.lseek(descriptor, start, os.SEEK_SET)
                    while block := os.read(original, min(2**20, end - start)):
                        write_all(copy, block)
                        start += len(block)
                os.ftruncate(copy, size)
            self._set_attributes(self.current, holder, name, copy)
            sync_file(copy)

    def _finish_directory(self, index: int, *, in_bulk: bool) -> None:
        parent, name = self._context.parent_of(index), self._manifest.name(index)
        status = parent.status(name)
        if status is None:
            raise OSError(errno.ENOENT, "something else removed it during the transfer")
        # A shared directory hands its setgid bit down; that is the receiver's own arrangement.
        mode = self._manifest.mode(index) | status.st_mode & stat.S_ISGID
        has_time = status.st_mtime_ns == self._manifest.times[index]
        has_mode = stat.S_IMODE(status.st_mode) == mode
        if has_time and has_mode and not self._unsynced[index]:
            return
        with ExitStack() as afterwards:
            if not in_bulk or status.st_dev != self._device:
                with suppress(PermissionError):  # Another user's, in which nothing was changed.
                    directory = afterwards.enter_context(parent.enter(name))
                    afterwards.callback(directory.sync)
            if not has_time:
                parent.set_time(name, self._manifest.times[index])
            if not has_mode:
                parent.set_mode(name, mode)

    def _sync_unchanged(self, index: int, *, in_bulk: bool) -> None:
        parent = self._context.parent_of(index)
        if in_bulk and parent.own_status().st_dev == self._device:
            return
        flags = os.O_WRONLY if os.name == "nt" else os.O_RDONLY  # Windows syncs only for a writer.
        with suppress(PermissionError), where_supported(), self._context.opened(index, flags) as fd:
            sync_file(fd)


def _moved(holder: Directory, draft: bytes, parent: Directory, name: bytes) -> bool:
    """False if a mount point lies between the two directories."""
    try:
        holder.move(draft, parent, name)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        return False
    return True
