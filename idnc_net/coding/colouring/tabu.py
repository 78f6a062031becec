"""Tabu search for a colouring with a given number of colours (Hertz and de Werra's Tabucol)."""

import random

import numpy as np

from idnc_net.coding.bitrows import pack_rows
from idnc_net.coding.budget import Budget
from idnc_net.coding.graph import ConflictGraph
from idnc_net.coding.matrix import bits

_FORBIDDEN = 1 << 30


class TabuSearch:
    """Recolours one clashing vertex at a time, and may not undo a recent move. Resumable."""

    def __init__(self, graph: ConflictGraph, classes: list[int], colours: int) -> None:
        """Start from the largest `colours` of `classes`; the rest go where they clash least."""
        self._random = random.Random(colours)
        self._adjacent = graph.conflict_matrix().view(np.int8)
        self._colour = np.zeros(graph.size, np.intp)
        self._seen = np.zeros((colours, graph.size), np.int32)  # Neighbours of each colour.
        self._own = np.zeros(graph.size, np.intp)  # Where a vertex's colour lies in flat `_seen`.
        self._barred_until = np.zeros((colours, graph.size), np.int64)
        self._move = 0
        for rank, mask in enumerate(sorted(classes, key=int.bit_count, reverse=True)):
            for vertex in bits(mask):
                self._paint(vertex, rank if rank < colours else int(self._seen[:, vertex].argmin()))
        self._clashes = self._fewest = int(self._seen.take(self._own).sum()) // 2

    def run(self, budget: Budget) -> list[int] | None:
        """The colour classes, or None if the budget ended first."""
        seen, barred_until = self._seen, self._barred_until
        colours, size = seen.shape
        while self._clashes:
            own = seen.take(self._own)
            clashing = own.nonzero()[0]
            if not budget.spend(14 + (size + colours * len(clashing)) // 200):
                return None
            self._move += 1
            change = seen.take(clashing, axis=1) - own.take(clashing)
            # A barred move is allowed after all if it would set a record.
            barred = barred_until.take(clashing, axis=1) > self._move
            barred &= change >= self._fewest - self._clashes
            np.putmask(change, barred, _FORBIDDEN)
            flat = change.ravel()
            best = int(flat[flat.argmin()])
            if best == _FORBIDDEN:
                continue
            ties = (flat == best).nonzero()[0]
            colour, column = divmod(
                int(ties[int(self._random.random() * len(ties))]), len(clashing)
            )
            vertex = int(clashing[column])
            old = self._colour[vertex]
            seen[old] -= self._adjacent[vertex]
            tenure = 1 + int(10 * self._random.random() + 0.6 * len(clashing))
            barred_until[old, vertex] = self._move + tenure
            self._paint(vertex, colour)
            self._clashes += best
            self._fewest = min(self._fewest, self._clashes)
        return pack_rows(self._colour == np.arange(colours)[:, None])

    def _paint(self, vertex: int, colour: int) -> None:
        self._colour[vertex] = colour
        self._own[vertex] = colour * len(self._own) + vertex
        self._seen[colour] += self._adjacent[vertex]
        self._barred_until[colour, vertex] = 1 << 62  # Staying is no move.
