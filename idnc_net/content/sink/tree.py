"""Receives one transfer into a directory."""

import os
import stat
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from blake3 import blake3

from idnc_net.content.fs.directory import DISK_FULL, Directory
from idnc_net.content.fs.files import check_running, check_size, read_at, write_all
from idnc_net.content.fs.names import cause, show
from idnc_net.content.fs.platform_calls import start_writeback
from idnc_net.content.manifest import TOP, Manifest
from idnc_net.content.sink import resume, salvage, staging
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import SinkContext
from idnc_net.content.sink.install import Installation
from idnc_net.content.sink.location import Location
from idnc_net.content.sink.obstacles import Obstacles
from idnc_net.content.sink.preflight import Preflight
from idnc_net.content.sink.staging import staged_name
from idnc_net.errors import PeerError, TransferError
from idnc_net.protocol.events import Notice
from idnc_net.protocol.payload import Holdings, Span
from idnc_net.protocol.spans import Spans

_MAX_OTHER_STAGES = 3
_WRITEBACK_BYTES = 2**20


class TreeSink:
    """The `Sink` for a directory. Get one from `Destination.sink`.

    Call `begin`, then `recall` and `write` in any order, then `commit`, and always `close`. Nothing
    outside the staging area is replaced before `commit`.
    """

    ordered = False

    def __init__(self, location: Location, max_size: int | None) -> None:
        self.names: tuple[str, ...] = ()
        """After `commit`: the transfer's top-level names."""
        self.changed_paths: tuple[str, ...] = ()
        """After `commit`: what in the directory is new or different."""
        self.notices: Sequence[Notice] = ()
        """After `commit` or a failure: what the operators at both ends must hear."""
        self.assumed_bytes = 0
        """After `commit`: the size of the files that were taken as up to date, not compared."""
        self._location, self._path, self._max_size = location, location.path, max_size
        self._interrupted = threading.Event()
        self._held = ExitStack()
        self._journal: resume.Journal | None = None
        self._resumable: list[tuple[Directory, Spans]] = []
        self._written = Spans()
        self._compared = Spans()
        """Bytes of up-to-date files that a window happened to carry, and that were equal."""
        self._differing: list[int] = []
        """Files that were taken as up to date until a window showed other bytes."""
        self._end = 0
        self._worth_keeping = True

    def begin(self, manifest: bytes, size: int | None) -> Holdings:
        check_size(size or 0, self._max_size)
        self._manifest = entries = Manifest.decode(manifest, size)
        self._opened = bytearray(len(entries))
        root = self._held.enter_context(self._location.open())
        try:
            self._stage = stage = staging.Stage.claim(root, _layout_key(entries))
            self._held.callback(self._release_stage)
            self._context = context = SinkContext(self._location, entries, stage, self._interrupted)
            self._held.callback(context.close)
            self._comparison = Comparison(context)
            volumes = Obstacles(context).check_all(self._comparison.up_to_date)
            preflight = Preflight(context)
            preflight.check_volumes(volumes)
            if size is not None:
                self._find_staged(manifest, size)
            kept = self._journal.spans if self._journal else Spans()
            at_hand = Spans.merging([*kept, *self._comparison.spans])
            needed = (size or 0) - at_hand.total
            preflight.check_stage(volumes, needed, None if kept else self._comparison.missing)
        except OSError as error:
            raise self._failure(error, TOP) from error
        staged = Spans.merging(span for _, spans in self._resumable for span in spans)
        up_to_date = self._comparison.spans
        return Holdings(
            list(up_to_date), [gap for span in staged for gap in up_to_date.gaps(*span)]
        )

    def recall(self, offset: int, into: memoryview) -> Sequence[Span]:
        filled, end = Spans(), offset + len(into)
        for stage, spans in [(None, self._comparison.spans), *self._resumable]:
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
        self._context.confirm()
        index = TOP
        try:
            for index, start, place in self._manifest.pieces(offset, end):
                if self._comparison.up_to_date[index]:
                    self._compare(index, start, data[place])
                if not self._comparison.up_to_date[index]:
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
        self._context.confirm()
        self._check_differing()
        if any(self._comparison.spans.gaps(*gap) for gap in self._written.gaps(0, size)):
            raise TransferError("the transfer ended before all of its bytes had arrived")
        installation = Installation(self._context, self._comparison)
        self._context.close()  # The directory that it holds may have been moved away since.
        try:
            installation.run(size)
        except OSError as error:
            raise self._failure(error, installation.current) from error
        finally:
            self.notices = installation.displacement.notices
        self._context.confirm()
        self.names = tuple(map(os.fsdecode, self._manifest.top_names()))
        self.changed_paths = installation.changed_paths
        self.assumed_bytes = self._comparison.assumed_bytes(self._compared)
        self._worth_keeping = False
        with suppress(OSError):
            self._stage.remove_duplicates()
        self._held.close()  # Before anyone is told "complete" and looks at the directory.

    def interrupt(self) -> None:
        """From any thread: make a running or later call raise. Renaming, once begun, finishes."""
        self._interrupted.set()

    def close(self) -> None:
        self._held.close()

    def _find_staged(self, manifest: bytes, size: int) -> None:
        self._journal = resume.Journal(self._stage.directory, size)
        if size - self._comparison.spans.total >= salvage.WORTHWHILE_BYTES:
            salvage.save_manifest(self._stage, manifest, size)
            salvage.take_over_files(self._stage, self._manifest, self._journal)
        self._resumable.append((self._stage.directory, Spans.merging(self._journal.spans)))
        # A restarted sender's new transfer can begin while the old one still holds its stage.
        for name in self._stage.duplicates()[:_MAX_OTHER_STAGES]:
            with suppress(OSError):
                other = self._held.enter_context(self._stage.area.enter(name))
                self._resumable.append((other, resume.load(other, size)))
        # The run that got furthest is the latest, so its bytes are the likeliest to be right.
        self._resumable.sort(key=lambda found: -found[1].total)

    def _compare(self, index: int, start: int, data: memoryview) -> None:
        """Stop taking a file as up to date if these verified bytes are not the ones that it has."""
        base, end = self._manifest.offsets[index], self._manifest.offsets[index + 1]
        ours = bytearray(len(data))
        if self._read(None, index, start, memoryview(ours)) < len(data):
            return  # It cannot be read, so it stays a file that was not compared.
        if ours == data:
            self._compared.add(base + start, base + start + len(data))
            return
        self._comparison.mark_different(index)
        self._differing.append(index)
        # What earlier windows held of it was not staged then. The equal parts can be copied.
        self._written.remove(base, end)
        copied = []
        for left, right in self._compared.within(base, end):
            part = memoryview(bytearray(right - left))
            if self._read(None, index, left - base, part) == len(part):
                self._write(index, left - base, part)
                copied.append((left, right))
        status = self._context.status(index)
        if status and self._comparison.is_untouched(index, status):
            for span in copied:
                self._written.add(*span)

    def _check_differing(self) -> None:
        """Windows that lie wholly inside such a file were not asked for, so it may have gaps."""
        offsets = self._manifest.offsets
        if short := [i for i in self._differing if self._written.gaps(offsets[i], offsets[i + 1])]:
            more = f" (and {len(short) - 1:,} more)" if len(short) > 1 else ""
            raise TransferError(
                f"'{show(self._manifest.path(short[0]))}'{more} has the sender's size and time but "
                "other content; send again to replace it, with --checksum to find all such files"
            )

    def _read(self, stage: Directory | None, index: int, start: int, into: memoryview) -> int:
        check_running(self._interrupted)
        try:
            file = stage.opened(staged_name(index)) if stage else self._context.opened(index)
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

    def _failure(self, error: OSError, index: int) -> TransferError:
        self._location.open().close()  # If the disk has gone, that is the cause to name.
        path = self._path if index == TOP else os.path.join(self._path, self._manifest.path(index))
        if error.errno in DISK_FULL:
            self._worth_keeping = False  # A machine is not left with a full disk for a week.
            return TransferError(f"the disk is full ({cause(error)}) at {show(path)}")
        return TransferError(f"cannot write {show(path)}: {cause(error)}")


def _layout_key(manifest: Manifest) -> bytes:
    """The same for the same names and sizes, so that a touched or patched file still resumes."""
    columns, hasher = manifest.columns, blake3()
    for column in (columns.kinds, columns.depths, columns.sizes, columns.names):
        hasher.update(memoryview(column).cast("B"))
    return hasher.hexdigest(16).encode()
