"""Notices when the disk that holds a served directory has been unmounted."""

import os
from pathlib import Path

from idnc_net.content.fs.mounts import MountTable
from idnc_net.content.fs.names import show
from idnc_net.errors import InputError


class MountGuard:
    """Remembers where the directory's disk is mounted.

    It goes by the place, because a disk can come back under another device number. A path that
    leads somewhere else than before was re-pointed on purpose, and starts afresh.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._place = self._point = b""

    def check(self) -> None:
        """Raise InputError while the mount that the directory lay on is missing."""
        try:
            place = os.fsencode(os.path.realpath(self._directory))
        except (OSError, ValueError):
            return  # The scan says what is wrong with the path.
        point = MountTable().point_of(place)
        if place == self._place and len(point) < len(self._point):
            raise InputError(
                f"{show(self._directory)} is not what it was: "
                f"the disk at {show(self._point)} is no longer mounted"
            )
        if os.path.isdir(place):
            self._place, self._point = place, point
