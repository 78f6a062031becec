"""Deals the members' gaps out to windows, so that each window holds a fair share of everyone's.

Gaps cluster, and a window in which only one member lacks anything leaves nothing to combine. So
the wanted extents are sorted by the set of members that want them and laid out on one line. The
line is cut into equal units, and the units are dealt to the windows in turn, like cards.
"""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idnc_net.protocol.bundle import TABLE_HEAD, TABLE_ROW
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import Spans

_PADDING = 512
"""Room on the line after each extent. It pays for the table, and bounds a window's extents."""
_SHORTEST_UNIT, _LONGEST_UNIT = 2**14, 2**18
_UNITS_PER_MEMBER = 12
"""With fewer in a window, its members' shares would differ too much."""


class PlannedFrame(NamedTuple):
    extents: list[Span]
    for_all: bool
    """Every member wants it, so no repair can combine it with another. These come last."""


class GatherPlan:
    """The frames of `windows` windows that together hold everything in `gaps`, once."""

    def __init__(self, gaps: Sequence[Spans], window_bytes: int) -> None:
        edges = np.concatenate([np.array(each.bounds, np.int64) for each in gaps])
        signs = np.tile(np.array([1, -1], np.int64), len(edges) // 2)
        # A set of members is known by the sum of their tags, which wraps around.
        rng = random.Random(0)
        tags = np.repeat([rng.getrandbits(63) for _ in gaps], [len(each.bounds) for each in gaps])
        order = np.argsort(edges, kind="stable")
        edges, counts, sets = edges[order], signs[order].cumsum(), (signs * tags)[order].cumsum()
        wanted = np.flatnonzero((counts[:-1] > 0) & (edges[1:] > edges[:-1]))
        wanted = wanted[np.lexsort((sets[wanted], counts[wanted]))]
        self._starts, self._ends, self._sets = edges[wanted], edges[wanted + 1], sets[wanted]
        self._for_all = counts[wanted] == len(gaps)
        lengths = self._ends - self._starts
        self.union = int(lengths.sum())
        """The bytes that anyone wants."""
        self._line = np.concatenate([[0], (lengths + _PADDING).cumsum()])
        unit = _LONGEST_UNIT
        if not self._for_all.all():
            unit = min(unit, max(_SHORTEST_UNIT, window_bytes // (_UNITS_PER_MEMBER * len(gaps))))
        self._unit = min(unit, window_bytes - TABLE_HEAD - TABLE_ROW)
        self._units = -(-(int(self._line[-1]) - _PADDING) // self._unit)
        self._per_window = (window_bytes - TABLE_HEAD) // (self._unit + TABLE_ROW)
        self.windows = -(-self._units // self._per_window)

    def frames(self, window: int) -> list[PlannedFrame]:
        units = range(window, self._units, self.windows)
        if self._for_all.all():  # There is nothing to even out, and disks like neighbours.
            units = range(self._units)[window * self._per_window :][: self._per_window]
        frames: list[PlannedFrame] = []
        for unit in units:
            low, high, wanted_by = unit * self._unit, (unit + 1) * self._unit, None
            first, last = np.searchsorted(self._line[:-1], [low, high - 1], "right").tolist()
            for at in range(first - 1, last):
                shift = int(self._starts[at] - self._line[at])
                start, end = max(int(self._starts[at]), low + shift), int(self._ends[at])
                if start >= (end := min(end, high + shift)):
                    continue
                if wanted_by != self._sets[at]:
                    wanted_by = self._sets[at]
                    frames.append(PlannedFrame([], bool(self._for_all[at])))
                frames[-1].extents.append((start, end))
        return frames
