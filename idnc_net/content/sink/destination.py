"""The directory that a receiver fills."""

import os
import platform
from pathlib import Path
from typing import TYPE_CHECKING

from blake3 import blake3

from idnc_net.content.fs.directory import DISK_FULL, Directory
from idnc_net.content.fs.names import cause, show
from idnc_net.content.sink import displaced, staging
from idnc_net.content.sink.location import Location
from idnc_net.content.sink.mirror.choices import MERGING, Mirroring
from idnc_net.content.sink.tree import TreeSink
from idnc_net.errors import InputError, TransferError

if TYPE_CHECKING:
    from idnc_net.content.sink.mirror.recheck import Rechecker

STALE_SECONDS = 7 * 24 * 3600.0


class Destination:
    """A directory to receive into. Make one at start-up, and call `sink` for each transfer.

    The constructor makes the directory, and raises InputError if it cannot be written to, or
    cannot keep what is to be preserved. Nothing stays open, so there is nothing to close.
    """

    def __init__(
        self,
        directory: Path,
        *,
        max_size: int | None = None,
        no_reuse: bool = False,
        mirroring: Mirroring = MERGING,
    ) -> None:
        if max_size is not None and max_size < 0:
            raise InputError(f"the largest size to accept cannot be negative: {max_size}")
        self._max_size, self._no_reuse, self._mirroring = max_size, no_reuse, mirroring
        try:
            self._location = Location(os.fsencode(directory.absolute()))
            with self._location.open() as root:
                self._probe(root)
                self.was_empty = not root.names()
                """It held nothing at the start, and no transfer has begun since."""
        except OSError as error:
            raise InputError(f"cannot receive into {show(directory)}: {cause(error)}") from error
        except ValueError as error:
            raise InputError(f"cannot receive into {show(directory)}: {error}") from error
        self.place = blake3(_host() + b"\0" + os.path.realpath(self._location.path)).digest(8)
        """The same after a restart. Clones of one disk image can share it."""
        self.rechecker: Rechecker | None = None
        if mirroring.recheck:
            from idnc_net.content.sink.mirror import recheck

            self.rechecker = recheck.Rechecker(self._location)

    def sink(self) -> TreeSink:
        """Return a sink for one transfer. It touches nothing until its `begin`."""
        self.was_empty = False
        return TreeSink(
            self._location, self._max_size, self._no_reuse, self._mirroring, self.rechecker
        )

    def clean(self, age: float = STALE_SECONDS) -> int:
        """Remove unfinished work that has lain idle for `age` seconds, and return how many.

        Displaced things go too once their own time is up. Raises OSError if one of them cannot.
        """
        try:
            root = self._location.open()
        except TransferError:
            return 0  # What is there now is not ours to clean.
        with root:
            removed = staging.clean(root, age)
            displaced.expire(root)
        return removed

    def _probe(self, root: Directory) -> None:
        try:
            stage = staging.Stage.claim(root, b"probe")
            try:
                if self._mirroring.preserves:
                    from idnc_net.content.sink.mirror.preserve import check_possible

                    check_possible(self._mirroring, stage.directory)
            finally:
                stage.release(keep=False)
        except OSError as error:
            if not (self._mirroring.delete and error.errno in DISK_FULL):  # A transfer makes room.
                raise


def _host() -> bytes:
    name = os.fsencode(platform.node())
    try:
        return name + Path("/etc/machine-id").read_bytes()
    except OSError:
        return name
