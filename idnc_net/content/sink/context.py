"""What every step of receiving one tree works on: its manifest, its stage and the destination."""

import os
import threading
from contextlib import AbstractContextManager

from idnc_net.content.fs.directory import Directory
from idnc_net.content.fs.names import show
from idnc_net.content.manifest import TOP, Manifest, ManifestError
from idnc_net.content.sink.location import Location
from idnc_net.content.sink.staging import Stage
from idnc_net.errors import TransferError


class SinkContext:
    """Leads from the index of a manifest's entry to its place in the destination.

    `TreeSink.begin` makes one and hands it to each step of the transfer. `stop` is set when the
    transfer is interrupted. One directory stays open, since neighbouring entries mostly share
    theirs, so a directory that a method returns is valid only until the next call.
    """

    def __init__(
        self, location: Location, manifest: Manifest, stage: Stage, stop: threading.Event
    ) -> None:
        self.path, self.manifest, self.stage, self.stop = location.path, manifest, stage, stop
        self._location, self._root_status = location, stage.root.own_status()
        self._staging = stage.area.own_status()
        self._index, self._here = TOP, stage.root

    def confirm(self) -> None:
        """Raise TransferError unless the destination's path still leads to the same directory."""
        self._location.confirm(self._root_status)

    def status(self, index: int) -> os.stat_result | None:
        """Return the status of what has the entry's name in the destination, if anything has."""
        return self.parent_of(index).status(self.manifest.name(index))

    def opened(self, index: int, flags: int = os.O_RDONLY) -> AbstractContextManager[int]:
        return self.parent_of(index).opened(self.manifest.name(index), flags)

    def refusal(self, index: int, why: str) -> TransferError:
        return TransferError(f"cannot store '{show(self.manifest.path(index))}': {why}")

    def parent_of(self, index: int) -> Directory:
        return self.directory(self.manifest.parents[index])

    def directory(self, index: int) -> Directory:
        if index != self._index:
            if index != TOP and self.manifest.parents[index] == self._index:
                self._step(index)
            else:
                self.close()
                for step in self.manifest.lineage(index):
                    self._step(step)
        return self._here

    def refuse_staging(self, index: int, status: os.stat_result) -> None:
        """Raise if this is the staging area under another name, such as 8.3 or a bind mount."""
        if status.st_ino and os.path.samestat(status, self._staging):
            path = show(self.manifest.path(index))
            raise ManifestError(f"refused '{path}': it leads into the staging area")

    def close(self) -> None:
        if self._index != TOP:
            self._here.close()
        self._index, self._here = TOP, self.stage.root

    def _step(self, index: int) -> None:
        below = self._here.enter(self.manifest.name(index))
        try:
            self.refuse_staging(index, below.own_status())
        except BaseException:
            below.close()
            raise
        self.close()
        self._index, self._here = index, below
