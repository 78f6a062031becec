"""Compares a manifest with what the destination already holds."""

import os
import stat
from array import array

from idnc_net.content.fs.directory import is_directory, is_ours
from idnc_net.content.fs.files import COARSEST_TIME, check_running, digest_of, signature
from idnc_net.content.manifest import TOP, Kind
from idnc_net.content.sink.context import SinkContext
from idnc_net.content.sink.staging import LOCK, staged_name
from idnc_net.protocol.spans import Spans

_DIFFERS = b".differs"
"""Ends the name of a mark in the stage: that entry's size and time are not to be trusted."""


class Comparison:
    """Finds the files that the destination already has, which are neither sent nor written.

    The constructor does the work. `up_to_date` then has a flag for each entry, and `spans` holds
    the stream positions of the flagged files.
    """

    def __init__(self, context: SinkContext) -> None:
        manifest, stage = context.manifest, context.stage.directory
        self._context, self._manifest, self._stage = context, manifest, stage
        self.up_to_date = bytearray(len(manifest))
        self.spans = Spans()
        self.missing = 0
        """Entries that need a new inode."""
        self.old_sizes: dict[int, int] = {}
        """For each file that is not up to date, the size of the one that has its name now."""
        self._signatures = array("q", bytes(8 * len(manifest)))
        self._marks = {name for name in stage.names() if name.endswith(_DIFFERS)}
        present = {TOP}
        for index, kind in enumerate(manifest.kinds):
            check_running(context.stop)
            status = self._status(index) if manifest.parents[index] in present else None
            if status is None:
                self.missing += 1
            elif is_directory(status):
                context.refuse_staging(index, status)
                if kind == Kind.DIRECTORY:
                    present.add(index)
            elif self._is_current(index, status):
                self.up_to_date[index] = True
                self._signatures[index] = signature(status)
                self.spans.add(manifest.offsets[index], manifest.offsets[index + 1])
            elif kind != Kind.LINK:
                self.missing += 1
                if stat.S_ISREG(status.st_mode) and status.st_size:
                    self.old_sizes[index] = status.st_size

    def mark_different(self, index: int) -> None:
        """Stop taking a file as up to date, here and in any run that resumes this stage."""
        self.up_to_date[index] = False
        self.spans.remove(self._manifest.offsets[index], self._manifest.offsets[index + 1])
        self.missing += 1
        os.close(self._stage.open(staged_name(index) + _DIFFERS, os.O_WRONLY | os.O_CREAT))

    def assumed_bytes(self, compared: Spans) -> int:
        """Return the size of the up-to-date files that neither a digest nor `compared` covers."""
        manifest, offsets = self._manifest, self._manifest.offsets
        return sum(
            manifest.sizes[index]
            for index, up_to_date in enumerate(self.up_to_date)
            if up_to_date
            and not manifest.digest(index)
            and compared.gaps(offsets[index], offsets[index + 1])
        )

    def is_untouched(self, index: int, status: os.stat_result) -> bool:
        return signature(status) == self._signatures[index]

    def still_up_to_date(self, index: int, status: os.stat_result) -> bool:
        return self.is_untouched(index, status) or self._is_current(index, status)

    def has_time(self, index: int, status: os.stat_result) -> bool:
        """Whether a time is the entry's, as nearly as this file system can store it."""
        time = self._manifest.times[index]
        if status.st_mtime_ns == time or self._manifest.kinds[index] == Kind.IMAGE:
            return True
        if abs(status.st_mtime_ns - time) > COARSEST_TIME:
            return False
        self._stage.set_time(LOCK, time)
        stored = self._stage.status(LOCK)
        return stored is not None and stored.st_mtime_ns == status.st_mtime_ns

    def has_mode(self, index: int, status: os.stat_result) -> bool:
        return stat.S_IMODE(status.st_mode) == self._manifest.mode(index)

    def _status(self, index: int) -> os.stat_result | None:
        try:
            return self._context.status(index)
        except (OSError, ValueError):
            return None  # What cannot be seen is sent; later checks report what cannot be written.

    def _is_current(self, index: int, status: os.stat_result) -> bool:
        manifest = self._manifest
        kind, digest = manifest.kinds[index], manifest.digest(index)
        if kind != Kind.FILE and not (kind == Kind.IMAGE and digest):
            return False
        if not stat.S_ISREG(status.st_mode) or status.st_size != manifest.sizes[index]:
            return False
        has_time = self.has_time(index, status)
        if not (has_time and self.has_mode(index, status)) and not _is_ours_alone(status):
            return False
        if not digest:
            return has_time and not (self._marks and staged_name(index) + _DIFFERS in self._marks)
        try:
            with self._context.opened(index) as descriptor:
                return digest_of(descriptor, self._context.stop) == digest
        except OSError:
            return False


def _is_ours_alone(status: os.stat_result) -> bool:
    """Whether its mode and time may be set in place. A hard link would carry them elsewhere."""
    return status.st_nlink == 1 and is_ours(status)
