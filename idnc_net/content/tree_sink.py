"""Receives one transfer into a directory."""

import errno
import os
import shutil
import stat
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from blake3 import blake3

from idnc_net.content import resume, salvage, staging
from idnc_net.content.cursor import Cursor
from idnc_net.content.directory import Directory
from idnc_net.content.files import check_running, check_size, read_at, write_all
from idnc_net.content.install import Installation
from idnc_net.content.manifest import TOP, Manifest
from idnc_net.content.names import cause, show
from idnc_net.content.platform_calls import start_writeback
from idnc_net.content.spans import ByteSpans
from idnc_net.content.staging import staged_name
from idnc_net.content.survey import Survey
from idnc_net.errors import PeerError, TransferError
from idnc_net.protocol.events import Notice
from idnc_net.protocol.payload import Holdings, Span
from idnc_net.units import format_size

_FULL = (errno.ENOSPC, errno.EDQUOT)
_MAX_DONORS = 3
_WRITEBACK_BYTES = 2**20


class TreeSink:
    """The `Sink` for a directory. Get one from `Destination.sink`."""

    ordered = False

    def __init__(self, directory: bytes, max_size: int | None) -> None:
        self.names: tuple[str, ...] = ()
        """After `commit`: the transfer's top-level names."""
        self.changed_paths: tuple[str, ...] = ()
        """After `commit`: what in the directory is new or different."""
        self.notices: Sequence[Notice] = ()
        """After `commit` or a failure: what the operators at both ends must hear."""
        self.assumed_bytes = 0
        """After `commit`: the size of the files that were taken as up to date, not compared."""
        self._path, self._max_size = directory, max_size
        self._interrupted = threading.Event()
        self._held = ExitStack()
        self._journal: resume.Journal | None = None
        self._donors: list[tuple[Directory, ByteSpans]] = []
        self._written = ByteSpans()
        self._end = 0
        self._worth_keeping = True

    def begin(self, manifest: bytes, size: int | None) -> Holdings:
        check_size(size or 0, self._max_size)
        self._manifest = entries = Manifest.decode(manifest, size)
        self._opened = bytearray(len(entries))
        with self._reporting():
            os.makedirs(self._path, exist_ok=True)
            self._root = self._held.enter_context(Directory.at(self._path))
            self._stage = stage = staging.Stage.claim(self._root, _layout_key(entries))
            self._held.callback(self._release_stage)
            self._cursor = Cursor(self._root, entries, stage.area.own_status())
            self._held.callback(self._cursor.close)
            self._survey = Survey(entries, self._cursor, stage.directory, self._interrupted)
            if size is not None:
                self._find_staged(manifest, size)
            self._check_room(size or 0)
        staged = ByteSpans.merging(span for _, spans in self._donors for span in spans)
        settled = self._survey.spans
        return Holdings(list(settled), [gap for span in staged for gap in settled.gaps(*span)])

    def recall(self, offset: int, into: memoryview) -> Sequence[Span]:
        filled, end = ByteSpans(), offset + len(into)
        for stage, spans in [(None, self._survey.spans), *self._donors]:
            for held in spans.within(offset, end):
                for left, right in filled.gaps(held[0] - offset, held[1] - offset):
                    for index, start, place in self._manifest.pieces(offset + left, offset + right):
                        at = left + place.start
                        count = self._read(stage, index, start, into[at : left + place.stop])
                        filled.add(at, at + count)
        return list(filled)

    def write(self, offset: int, data: memoryview) -> None:
        end, size = offset + len(data), self._manifest.size
        if offset < 0 or (size is not None and end > size):
            raise PeerError("the sender sent bytes beyond the end of the transfer")
        check_size(end, self._max_size)
        index = TOP
        try:
            for index, start, place in self._manifest.pieces(offset, end):
                if not self._survey.settled[index]:
                    check_running(self._interrupted)
                    self._write(index, start, data[place])
            if self._journal:
                self._journal.add(offset, end)
        except OSError as error:
            raise self._failure(error, index) from error
        self._written.add(offset, end)
        self._end = max(self._end, end)

    def commit(self) -> None:
        size = self._end if self._manifest.size is None else self._manifest.size
        if any(self._survey.spans.gaps(*gap) for gap in self._written.gaps(0, size)):
            raise TransferError("the transfer ended before all of its bytes had arrived")
        installation = Installation(
            self._manifest, self._survey, self._stage, self._cursor, self._interrupted
        )
        self._cursor.close()  # The directory that it holds may have been moved away since.
        try:
            installation.run(size)
        except OSError as error:
            raise self._failure(error, installation.current) from error
        self.names = tuple(map(os.fsdecode, self._manifest.top_names()))
        self.changed_paths = installation.changed_paths
        self.assumed_bytes = sum(
            self._manifest.sizes[index]
            for index, settled in enumerate(self._survey.settled)
            if settled and not self._manifest.digest(index)
        )
        self._worth_keeping = False
        with suppress(OSError):
            self._stage.retire_twins()
        self._held.close()  # Before anyone is told "complete" and looks at the directory.

    def interrupt(self) -> None:
        """From any thread: make a running or later call raise. Renaming, once begun, finishes."""
        self._interrupted.set()

    def close(self) -> None:
        self._held.close()

    def _find_staged(self, manifest: bytes, size: int) -> None:
        self._journal = resume.Journal(self._stage.directory, size)
        if size - self._survey.spans.total >= salvage.WORTHWHILE_BYTES:
            salvage.label(self._stage, manifest, size)
            salvage.adopt(self._root, self._stage, self._manifest, self._journal)
        self._donors.append((self._stage.directory, ByteSpans.merging(self._journal.spans)))
        # A restarted sender's new transfer can begin while the old one still holds its stage.
        for name in self._stage.twins()[:_MAX_DONORS]:
            with suppress(OSError):
                twin = self._held.enter_context(self._stage.area.enter(name))
                self._donors.append((twin, resume.load(twin, size)))
        # The run that got furthest is the latest, so its bytes are the likeliest to be right.
        self._donors.sort(key=lambda donor: -donor[1].total)

    def _check_room(self, size: int) -> None:
        kept = self._journal.spans if self._journal else ByteSpans()
        needed = sum(b - a for gap in kept.gaps(0, size) for a, b in self._survey.spans.gaps(*gap))
        free = shutil.disk_usage(self._path).free
        if free < needed <= free + staging.idle_bytes(self._root):
            staging.clean(self._root, 0)
            free = shutil.disk_usage(self._path).free
        if free < needed:
            raise TransferError(
                f"not enough disk space in {show(self._path)}: the transfer needs "
                f"{format_size(needed)} and {format_size(free)} is free"
            )
        if hasattr(os, "statvfs") and not kept:
            room = os.statvfs(self._path)
            if room.f_files and room.f_favail < self._survey.missing:
                raise TransferError(
                    f"not enough disk space in {show(self._path)}: the transfer needs "
                    f"{self._survey.missing:,} inodes and {room.f_favail:,} are free"
                )

    def _read(self, stage: Directory | None, index: int, start: int, into: memoryview) -> int:
        check_running(self._interrupted)
        try:
            if stage is None:
                file = self._cursor.parent_of(index).opened(self._manifest.name(index))
            else:
                file = stage.opened(staged_name(index))
            with file as descriptor:
                return read_at(descriptor, start, into)
        except OSError:
            return 0

    def _write(self, index: int, start: int, data: memoryview) -> None:
        stage, name, flags = self._stage.directory, staged_name(index), os.O_WRONLY
        if not self._opened[index]:
            # Created once only: were it made again after vanishing, it would have holes.
            flags |= os.O_CREAT
            self._opened[index] = True
            if left := stage.status(name):  # By a run that may have died while committing.
                if stat.S_ISREG(left.st_mode) and left.st_nlink == 1:
                    stage.set_mode(name, stat.S_IMODE(left.st_mode) | 0o600)
                else:
                    stage.remove(name)
        descriptor = stage.open(name, flags)
        try:
            if start:
                os.lseek(descriptor, start, os.SEEK_SET)
            write_all(descriptor, data)
            if len(data) >= _WRITEBACK_BYTES:
                start_writeback(descriptor, start, len(data))
        finally:
            os.close(descriptor)

    def _release_stage(self) -> None:
        keep = False
        with suppress(OSError):
            keep = self._worth_keeping and self._stage.directory.status(resume.FILE) is not None
            keep = keep and not self._stage.superseded
        self._stage.release(keep=keep)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(error, TOP) from error

    def _failure(self, error: OSError, index: int) -> TransferError:
        path = self._path if index == TOP else os.path.join(self._path, self._manifest.path(index))
        if error.errno in _FULL:
            self._worth_keeping = False  # A machine is not left with a full disk for a week.
            return TransferError(f"the disk is full ({cause(error)}) at {show(path)}")
        return TransferError(f"cannot write {show(path)}: {cause(error)}")


def _layout_key(manifest: Manifest) -> bytes:
    """The same for the same names and sizes, so that a touched or patched file still resumes."""
    columns, hasher = manifest.columns, blake3()
    for column in (columns.kinds, columns.depths, columns.sizes, columns.names):
        hasher.update(memoryview(column).cast("B"))
    return hasher.hexdigest(16).encode()
