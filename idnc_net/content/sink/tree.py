"""Receives one transfer into a directory."""

import errno
import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from blake3 import blake3

from idnc_net.content import mirror_sections
from idnc_net.content.fs.directory import DISK_FULL, Directory
from idnc_net.content.fs.files import check_size
from idnc_net.content.fs.names import cause, show
from idnc_net.content.manifest import TOP, Manifest
from idnc_net.content.sink import resume, salvage, staging
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import LocalChangeError, SinkContext
from idnc_net.content.sink.install import Installation
from idnc_net.content.sink.location import Location
from idnc_net.content.sink.mirror.choices import Mirroring
from idnc_net.content.sink.obstacles import Obstacles
from idnc_net.content.sink.preflight import Preflight
from idnc_net.content.sink.reusing.reuse import Reuse
from idnc_net.content.sink.staged import Place, StagedFiles
from idnc_net.errors import PeerError, TransferError
from idnc_net.protocol.events import Notice
from idnc_net.protocol.payload import Holdings, Span
from idnc_net.protocol.spans import Spans

if TYPE_CHECKING:
    from idnc_net.content.sink.mirror.deletion import Deletion
    from idnc_net.content.sink.mirror.recheck import Baseline, Rechecker
    from idnc_net.content.sink.mirror.room import Room

_MAX_OTHER_STAGES = 3
_RACES = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ELOOP, errno.ENOTEMPTY)
"""What a commit meets if something else moves or removes things meanwhile."""


class TreeSink:
    """The `Sink` for a directory. Get one from `Destination.sink`.

    Call `begin`, then `recall` and `write` in any order, then `commit`, and always `close`. Nothing
    outside the staging area is replaced before `commit`, and nothing is deleted unless the disk
    would be too full otherwise.
    """

    ordered = False

    def __init__(
        self,
        location: Location,
        max_size: int | None,
        no_reuse: bool,
        mirroring: Mirroring,
        rechecker: "Rechecker | None",
    ) -> None:
        self._no_reuse, self._mirroring, self._rechecker = no_reuse, mirroring, rechecker
        self.names: tuple[str, ...] = ()
        """After `commit`: the transfer's top-level names."""
        self.changed_paths: tuple[str, ...] = ()
        """After `commit`: what in the directory is new or different."""
        self.assumed_bytes = 0
        """After `commit`: the size of the files that were taken as up to date, not compared."""
        self._location, self._path, self._max_size = location, location.path, max_size
        self._interrupted = threading.Event()
        self._held, self._transferring = ExitStack(), ExitStack()
        self._resumable: list[Place] = []
        self._compared = Spans()
        """Bytes of up-to-date files that a window happened to carry, and that were equal."""
        self._differing: list[int] = []
        """Files that were taken as up to date until a window showed other bytes."""
        self._end = 0
        self._worth_keeping = True
        self._displaced: Sequence[Notice] = ()
        self._room: Room | None = None
        self._deletion: Deletion | None = None

    @property
    def notices(self) -> Sequence[Notice]:
        """After `commit` or a failure: what the operators at both ends must hear."""
        of_room = self._room.notices if self._room else ()
        return (*self._displaced, *of_room, *(self._deletion.notices if self._deletion else ()))

    def begin(self, manifest: bytes, size: int | None, *, dry_run: bool = False) -> Holdings:
        check_size(size or 0, self._max_size)
        self._manifest = entries = Manifest.decode(manifest, size)
        earlier = None
        if self._rechecker is not None:
            self._transferring.enter_context(self._rechecker.transferring())
            earlier = self._rechecker.expected_for(entries)
        root = self._held.enter_context(self._location.open())
        try:
            context = self._open_stage(root, dry_run=dry_run)
            self._comparison = comparison = Comparison(context, earlier)
            volumes = Obstacles(context).check_all(comparison)
            preflight = Preflight(context, comparison.linked, self._deletion)
            preflight.check_volumes(volumes)
            self._files = files = StagedFiles(context, dry_run=dry_run)
            self._held.callback(files.close)
            if size is not None and files.journal is not None:
                self._find_staged(None if dry_run else manifest, size, files.journal)
            kept = files.journal.spans if files.journal else Spans()
            at_hand = Spans.merging([*kept, *comparison.spans])
            for copy in () if comparison.linked else comparison.origins:
                at_hand.remove(entries.offsets[copy], entries.offsets[copy + 1])
            inodes = None if kept else self._comparison.missing
            preflight.check_stage(volumes, at_hand, inodes, dry_run=dry_run)
            if dry_run and self._deletion:
                self._deletion.forecast()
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
            list(up_to_date),
            unverified,
            list(entries.holes),
            None if size is None else store,
            skipped=list(entries.skipped),
            deletions=self._deletion.tally if self._deletion else None,
        )

    def recall(self, offset: int, into: memoryview) -> Sequence[Span]:
        files = self._files
        places = [(None, self._comparison.in_place), (files.directory, files.written)]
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
                if index in self._comparison.origins:
                    continue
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
        baseline = self._new_baseline()
        installation = Installation(self._context, self._comparison, self._deletion, baseline)
        self._context.close()  # The directory that it holds may have been moved away since.
        try:
            self._install(installation, size)
        except LocalChangeError:
            if self._rechecker and baseline:
                self._rechecker.disturbed(self._manifest.path(installation.current) or b".")
            raise
        finally:
            self._displaced = installation.displacement.notices
        self._context.confirm()
        self.names = tuple(map(os.fsdecode, self._manifest.top_names()))
        self.changed_paths = installation.changed_paths
        self.assumed_bytes = self._comparison.assumed_bytes(self._compared)
        self._worth_keeping = False
        with suppress(OSError):
            self._stage.remove_duplicates()
        self._held.close()  # Before anyone is told "complete" and looks at the directory.
        if self._deletion and (root := mirror_sections.root(self._manifest)):
            self._finish_root(root, baseline)
        if self._rechecker and baseline:
            if self._deletion:
                baseline.scope, baseline.immovable = (
                    self._deletion.scope,
                    set(self._deletion.immovable),
                )
            self._rechecker.keep(baseline)

    def interrupt(self) -> None:
        """From any thread: make a running or later call raise. Renaming, once begun, finishes."""
        self._interrupted.set()

    def close(self) -> None:
        with self._transferring:
            self._held.close()

    def _open_stage(self, root: Directory, *, dry_run: bool) -> SinkContext:
        manifest, mirroring, key = self._manifest, self._mirroring, _layout_key(self._manifest)
        if mirroring.delete:
            from idnc_net.content.sink.mirror.deletion import Deletion
            from idnc_net.content.sink.mirror.room import Room

            self._room = Room(root)
            mirror_sections.root(manifest)  # If that is damaged, say so before anything changes.
        room = None if dry_run else self._room
        claim = staging.Stage.claim
        self._stage = stage = room.retry(claim, root, key) if room else claim(root, key)
        self._held.callback(self._release_stage)
        self._context = context = SinkContext(
            self._location, manifest, stage, self._interrupted, mirroring, room
        )
        self._held.callback(context.close)
        if self._room:
            self._deletion = Deletion(context, stage, self._path, self._room)
        return context

    def _new_baseline(self) -> "Baseline | None":
        """Only what a server offers can be asked for again."""
        is_served = self._manifest.size is not None and not mirror_sections.is_of_named_paths(
            self._manifest
        )
        return self._rechecker.begin(self._manifest) if self._rechecker and is_served else None

    def _install(self, installation: Installation, size: int) -> None:
        try:
            for index in dict.fromkeys(self._manifest.columns.holes[::3]):
                if not (self._comparison.up_to_date[index] or index in self._comparison.origins):
                    self._files.prepare(index)
            installation.run(size)
        except OSError as error:
            failure = self._failure(error, installation.current)
            raise (LocalChangeError(str(failure)) if error.errno in _RACES else failure) from error

    def _finish_root(self, root: mirror_sections.Root, baseline: "Baseline | None") -> None:
        """The destination stands for the served directory. Removing the stage changed its time."""
        try:
            with self._location.open() as directory:
                directory.set_time(b".", root.time)
                if self._context.preserver and directory.descriptor is not None:
                    self._context.preserver.give_root(root, directory.descriptor)
                if baseline:
                    baseline.note(TOP, directory.own_status())
                directory.sync()
        except OSError as error:
            raise self._failure(error, TOP) from error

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
