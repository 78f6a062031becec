"""Decides with a SAT solver whether a number of colours is enough. Needs the `exact` extra."""

import importlib.util
from collections.abc import Iterator
from typing import Any

from idnc_net.coding.budget import Budget
from idnc_net.coding.graph import ConflictGraph
from idnc_net.coding.matrix import bits, mask_of

_MAX_CLAUSES = 3_000_000
_SLICE = 100_000  # Propagations between looks at the budget: some tens of milliseconds.
_PROPAGATIONS_PER_STEP = 2


def sat_installed() -> bool:
    return importlib.util.find_spec("pysat") is not None


def within_reach(graph: ConflictGraph, colours: int) -> bool:
    """Whether the formula is small enough to build."""
    return sum(map(int.bit_count, graph.conflicts)) // 2 * colours <= _MAX_CLAUSES


class SatSearch:
    """A variable per vertex and colour. Resumable; close it to free the solver."""

    def __init__(self, graph: ConflictGraph, colours: int) -> None:
        from pysat.solvers import Glucose4

        self.impossible = False
        """It is proven that the colours are too few."""
        self._graph = graph
        self._colours = colours
        self._solver: Any = Glucose4()
        self._unbuilt = self._clauses()
        self._propagations = 0

    def run(self, budget: Budget) -> list[int] | None:
        """The colour classes; None if there are none, or if the budget ended first."""
        for clauses in self._unbuilt:
            self._solver.append_formula(clauses)
            if not budget.spend(len(clauses)):
                return None
        while budget.spend():
            self._solver.prop_budget(_SLICE)
            # With this flag the solver lets go of the GIL and leaves signal handlers alone.
            verdict = self._solver.solve_limited(expect_interrupt=True)
            if verdict:
                return self._classes(set(self._solver.get_model()))
            if verdict is not None:
                self.impossible = True
                break
            done = self._solver.accum_stats()["propagations"]
            budget.spend(1 + (done - self._propagations) // _PROPAGATIONS_PER_STEP)
            self._propagations = done
        return None

    def close(self) -> None:
        self._solver.delete()

    def _variables(self, vertex: int) -> range:
        return range(vertex * self._colours + 1, (vertex + 1) * self._colours + 1)

    def _clauses(self) -> Iterator[list[list[int]]]:
        graph = self._graph
        # Colours can be renamed so that the i-th vertex of any order uses one of the first i.
        # With a clique in front, that fixes the clique's colours.
        order = sorted(
            range(graph.size),
            key=lambda v: (graph.known_clique >> v & 1, graph.conflicts[v].bit_count()),
            reverse=True,
        )
        for place, vertex in enumerate(order, 1):
            own = self._variables(vertex)
            yield [list(own[:place]), *([-variable] for variable in own[place:])]
        for vertex in order:
            for other in bits(graph.conflicts[vertex] & (1 << vertex) - 1):
                pairs = zip(self._variables(vertex), self._variables(other), strict=True)
                yield [[-first, -second] for first, second in pairs]

    def _classes(self, model: set[int]) -> list[int]:
        colour = [
            next(c for c, variable in enumerate(self._variables(vertex)) if variable in model)
            for vertex in range(self._graph.size)
        ]
        return [mask_of(v for v, c in enumerate(colour) if c == k) for k in range(self._colours)]
