"""Finds the destination's directory for each entry of a manifest."""

import os

from idnc_net.content.fs.directory import Directory
from idnc_net.content.fs.names import show
from idnc_net.content.manifest import TOP, Manifest, ManifestError


class Cursor:
    """Holds one directory open, since neighbours in a manifest mostly share theirs."""

    def __init__(self, root: Directory, manifest: Manifest, staging: os.stat_result) -> None:
        self._root, self._manifest, self._staging = root, manifest, staging
        self._index, self._here = TOP, root

    def parent_of(self, index: int) -> Directory:
        """Valid until the next call."""
        return self.directory(self._manifest.parents[index])

    def directory(self, index: int) -> Directory:
        if index != self._index:
            if index != TOP and self._manifest.parents[index] == self._index:
                self._step(index)
            else:
                self.close()
                for step in self._manifest.lineage(index):
                    self._step(step)
        return self._here

    def refuse_staging(self, index: int, status: os.stat_result) -> None:
        """Names cannot tell of every alias (8.3 names, bind mounts); identity can."""
        if status.st_ino and os.path.samestat(status, self._staging):
            path = show(self._manifest.path(index))
            raise ManifestError(f"refused '{path}': it leads into the staging area")

    def close(self) -> None:
        if self._index != TOP:
            self._here.close()
        self._index, self._here = TOP, self._root

    def _step(self, index: int) -> None:
        below = self._here.enter(self._manifest.name(index))
        try:
            self.refuse_staging(index, below.own_status())
        except BaseException:
            below.close()
            raise
        self.close()
        self._index, self._here = index, below
