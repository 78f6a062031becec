"""Notices when the disk that holds a directory has been unmounted."""

import os
import re
from collections import Counter
from pathlib import Path

from idnc_net.content.names import show
from idnc_net.errors import InputError

_ESCAPE = re.compile(rb"\\([0-7]{3})")


class MountGuard:
    """Remembers the mounts on the way to a directory.

    It goes by where they are mounted, because a disk can come back under another device number.
    A path that resolves to another place than before was re-pointed on purpose, and starts afresh.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._place: Path | None = None
        self._mounts: Counter[Path] = Counter()

    def check(self) -> None:
        """Raise InputError while a mount that the directory once lay on is missing."""
        try:
            place = Path(os.path.realpath(self._directory))
        except (OSError, ValueError):
            return  # The scan says what is wrong with the path.
        mounts = _mounts_above(place)
        if place == self._place and (missing := self._mounts - mounts):
            raise InputError(
                f"{show(self._directory)} is not what it was: "
                f"the disk at {show(max(missing))} is no longer mounted"
            )
        if os.path.isdir(place):
            self._place, self._mounts = place, mounts


def _mounts_above(place: Path) -> Counter[Path]:
    """Linux's table also shows bind mounts, and several mounts at one place."""
    above = {os.fsencode(path): path for path in (place, *place.parents[:-1])}
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]
    except OSError:
        return Counter(filter(os.path.ismount, above.values()))
    points = (_ESCAPE.sub(lambda m: bytes([int(m[1], 8)]), line.split(b" ")[4]) for line in lines)
    return Counter(above[point] for point in points if point in above)
