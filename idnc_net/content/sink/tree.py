"""Receives one transfer into a directory."""

import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from blake3 import blake3

from idnc_net.content.fs.directory import DISK_FULL
from idnc_net.content.fs.files import check_size
from idnc_net.content.fs.names import cause, show
from idnc_net.content.manifest import TOP, Manifest
from idnc_net.content.sink import resume, salvage, staging
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import SinkContext
from idnc_net.content.sink.install import Installation
from idnc_net.content.sink.location import Location
from idnc_net.content.sink.obstacles import Obstacles
from idnc_net.content.sink.preflight import Preflight
from idnc_net.content.sink.reuse import Reuse
from idnc_net.content.sink.staged import Place, StagedFiles
from idnc_net.errors import PeerError, TransferError
from idnc_net.protocol.events import Notice
from idnc_net.protocol.payload import Holdings, Span
from idnc_net.protocol.spans import Spans

_MAX_OTHER_STAGES = 3


class TreeSink:
    """The `Sink` for a directory. Get one from `Destination.sink`.

    Call `begin`, then `recall` and `write` in any order, then `commit`, and always `close`. Nothing
    outside the staging area is replaced before `commit`.
    """

    ordered = False

    def __init__(self, location: Location, max_size: int | None, no_reuse: bool) -> None:
        self._no_reuse = no_reuse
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
        self._resumable: list[Place] = []
        self._compared = Spans()
        """Bytes of up-to-date files that a window happened to carry, and that were equal."""
        self._differing: list[int] = []
        """Files that were taken as up to date until a window showed other bytes."""
        self._end = 0
        self._worth_keeping = True

    def begin(self, manifest: bytes, size: int | None, *, dry_run: bool = False) -> Holdings:
        check_size(size or 0, self._max_size)
        self._manifest = entries = Manifest.decode(manifest, size)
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
            self._files = files = StagedFiles(context, dry_run=dry_run)
            self._held.callback(files.close)
            if size is not None and files.journal is not None:
                self._find_staged(None if dry_run else manifest, size, files.journal)
            kept = files.journal.spans if files.journal else Spans()
            at_hand = Spans.merging([*kept, *self._comparison.spans])
            inodes = None if kept else self._comparison.missing
            preflight.check_stage(volumes, at_hand, inodes, dry_run=dry_run)
        except OSError as error:
            raise self._failure(error, TOP) from error
        store = Reuse(
            context,
            self._comparison,
            files,
            self._resumable,
            self._failure,
            no_reuse=self._no_reuse,
        )
        self._held.callback(store.close)
        if dry_run:
            self.assumed_bytes = self._comparison.assumed_bytes(Spans())
        staged = Spans.merging(span for _, spans in self._resumable for span in spans)
        up_to_date = self._comparison.spans
        unverified = [gap for span in staged for gap in up_to_date.gaps(*span)]
        return Holdings(
            list(up_to_date), unverified, list(entries.holes), None if size is None else store
        )

    def recall(self, offset: int, into: memoryview) -> Sequence[Span]:
        files = self._files
        places = [(None, self._comparison.spans), (files.directory, files.written)]
        filled = files.read([*places, *self._resumable], offset, into)
        return [(start - offset, end - offset) for start, end in filled]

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
                    self._files.write(index, start, data[place])
            self._files.note(offset, end)
        except OSError as error:
            raise self._failure(error, index) from error
        self._end = max(self._end, end)

    def commit(self) -> None:
        size = self._end if self._manifest.size is None else self._manifest.size
        self._context.confirm()
        self._check_differing()
        if any(self._comparison.spans.gaps(*gap) for gap in self._unwritten(0, size)):
            raise TransferError("the transfer ended before all of its bytes had arrived")
        self._files.close()
        installation = Installation(self._context, self._comparison)
        self._context.close()  # The directory that it holds may have been moved away since.
        try:
            for index in dict.fromkeys(self._manifest.columns.holes[::3]):
                if not self._comparison.up_to_date[index]:
                    self._files.prepare(index)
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

    def _unwritten(self, start: int, end: int) -> list[Span]:
        gaps = self._files.written.gaps(start, end)
        return [part for gap in gaps for part in self._manifest.holes.gaps(*gap)]

    def _find_staged(self, manifest: bytes | None, size: int, journal: resume.Journal) -> None:
        """With the `manifest`, also take over files from the stages of other transfers."""
        if manifest and size - self._comparison.spans.total >= salvage.WORTHWHILE_BYTES:
            salvage.save_manifest(self._stage, manifest, size)
            salvage.take_over_files(self._stage, self._manifest, journal)
        self._resumable.append((self._stage.directory, Spans.merging(journal.spans)))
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
        if self._files.read_file(None, index, start, memoryview(ours)) < len(data):
            return  # It cannot be read, so it stays a file that was not compared.
        if ours == data:
            self._compared.add(base + start, base + start + len(data))
            return
        self._comparison.mark_different(index)
        self._differing.append(index)
        # What earlier windows held of it was not staged then. The equal parts can be copied.
        self._files.written.remove(base, end)
        copied = []
        for left, right in self._compared.within(base, end):
            part = memoryview(bytearray(right - left))
            if self._files.read_file(None, index, left - base, part) == len(part):
                self._files.write(index, left - base, part)
                copied.append((left, right))
        status = self._context.status(index)
        if status and self._comparison.is_untouched(index, status):
            for span in copied:
                self._files.written.add(*span)

    def _check_differing(self) -> None:
        """Windows that lie wholly inside such a file were not asked for, so it may have gaps."""
        offsets = self._manifest.offsets
        if short := [i for i in self._differing if self._unwritten(offsets[i], offsets[i + 1])]:
            more = f" (and {len(short) - 1:,} more)" if len(short) > 1 else ""
            raise TransferError(
                f"'{show(self._manifest.path(short[0]))}'{more} has the sender's size and time but "
                "other content; send again to replace it, with --checksum to find all such files"
            )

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
