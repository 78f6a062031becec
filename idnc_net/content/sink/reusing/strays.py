"""Finds the files in the destination that a transfer does not list, and that may hold its data.

A renamed or moved file is known by its size or its name, and a large one by a similar size. Nothing
here follows a link or leaves the destination's file system.
"""

import stat
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idnc_net.content.fs.directory import Directory, is_directory
from idnc_net.content.fs.files import check_running
from idnc_net.content.fs.names import STAGING
from idnc_net.content.manifest import MAX_DEPTH, TOP, Kind
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import SinkContext

_SMALLEST = 128
_LARGE = 2**18
"""From this size on, a file that is between half and twice as large may be another version."""
_LEAST_LOOKS, _BYTES_PER_LOOK, _MOST_LOOKS = 1000, 2048, 300_000
"""Looking at a name costs about as much time as receiving that many bytes on a fast link."""


class Stray(NamedTuple):
    path: bytes
    size: int


class _Files(NamedTuple):
    sizes: NDArray[np.int64]
    names: NDArray[np.int64]
    """The hash of each one's last name."""

    def likeness(self, others: "_Files") -> NDArray[np.int64]:
        """For each file, how much speaks for one of `others` having its data. 0 is nothing."""
        large = np.sort(others.sizes[others.sizes >= _LARGE])
        near = large.searchsorted(self.sizes // 2) < large.searchsorted(self.sizes * 2, "right")
        same = 2 * np.isin(self.sizes, others.sizes) + 2 * np.isin(self.names, others.names)
        likeness: NDArray[np.int64] = same + near
        return likeness


class Strays:
    """Call `find` once, before anything else."""

    def __init__(self, context: SinkContext, comparison: Comparison) -> None:
        self._context, self._manifest, self._comparison = context, context.manifest, comparison
        self._strays: list[Stray] = []

    def find(self) -> list[int]:
        """Return the entries that are not up to date, and whose data another file may hold."""
        manifest, old_sizes = self._manifest, self._comparison.old_sizes
        sizes = np.frombuffer(manifest.sizes, np.int64)
        outdated = np.frombuffer(self._comparison.up_to_date, np.uint8) == 0
        wanted = np.flatnonzero(outdated & (sizes >= _SMALLEST))
        looks = _LEAST_LOOKS + int(sizes[wanted].sum()) // _BYTES_PER_LOOK
        strays = list(self._walk(min(looks, _MOST_LOOKS))) if len(wanted) else []
        if not (strays or old_sizes):
            return []
        ours = _Files(sizes[wanted], np.array([hash(manifest.name(i)) for i in wanted.tolist()]))
        names = [hash(stray.path.rpartition(b"/")[2]) for stray in strays]
        theirs = _Files(np.array([s.size for s in strays], np.int64), np.array(names, np.int64))
        likeness = theirs.likeness(ours)
        order = np.argsort(-likeness, kind="stable")[: np.count_nonzero(likeness)]
        self._strays = [strays[place] for place in order.tolist()]
        # The old version of one file may be the new version of another, as with rotated logs.
        rotated = np.isin(ours.sizes, np.fromiter(old_sizes.values(), np.int64))
        return [int(index) for index in wanted[(ours.likeness(theirs) > 0) | rotated]]

    def likeliest_first(self) -> list[Stray]:
        return self._strays

    @contextmanager
    def opened(self, stray: Stray) -> Iterator[int]:
        holder, _, name = stray.path.rpartition(b"/")
        with self._entered(holder) as directory, directory.opened(name) as descriptor:
            yield descriptor

    @contextmanager
    def _entered(self, path: bytes) -> Iterator[Directory]:
        """`path` is empty for the destination, and otherwise begins with a slash."""
        with ExitStack() as stack:
            directory = self._context.stage.root
            for name in path.split(b"/")[1:]:
                below = directory.enter(name)
                stack.close()
                directory = stack.enter_context(below)
            yield directory

    def _walk(self, looks: int) -> Iterator[Stray]:
        """The directories that are being sent come first, then the others by their depth."""
        manifest, stage = self._manifest, self._context.stage
        parents = np.frombuffer(manifest.parents, np.intc)
        order = parents.argsort(kind="stable")
        parents = parents[order]
        device, own = stage.root.own_status().st_dev, b"/" + STAGING + b"/" + stage.name
        pending: deque[tuple[bytes, int | None]] = deque([(b"", TOP)])
        while pending and looks > 0:
            check_running(self._context.stop)
            path, entry = pending.popleft()
            has_room_below = path.count(b"/") + 1 < MAX_DEPTH
            first, last = (0, 0) if entry is None else parents.searchsorted([entry, entry + 1])
            with suppress(OSError, ValueError), self._entered(path) as directory:
                names = directory.names()
                listed = {manifest.name(i): i for i in order[first:last].tolist()} if names else {}
                for name in sorted(names):
                    below, index = path + b"/" + name, listed.get(name)
                    is_sent = index is not None and manifest.kinds[index] == Kind.DIRECTORY
                    if index is not None and not is_sent:
                        continue
                    looks -= not is_sent
                    if looks < 0 or below == own or not (status := directory.status(name)):
                        continue
                    if stat.S_ISREG(status.st_mode) and status.st_size >= _SMALLEST:
                        yield Stray(below, status.st_size)
                    elif is_directory(status) and is_sent:
                        pending.appendleft((below, index))
                    elif is_directory(status) and status.st_dev == device and has_room_below:
                        pending.append((below, None))
