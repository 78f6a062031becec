"""The paper's search for minimum collections of maximal coding sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import maximal_cliques
from idnc_net.coding.covers import in_sending_order, total_delay
from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.graph import ConflictGraph, Losses, as_graph
from idnc_net.coding.matrix import bits
from idnc_net.errors import InputError

Choice = Literal["targets", "delay", "diversity"]
"""Among minimum collections: greatest sum of d_k T_k, least delay, or greatest mean d_k."""

MAX_COLLECTIONS = 100_000
_MAX_BRANCHES = 2_000_000  # Bounds memory whatever the budget.

# For each set of packets left uncovered, the ways to get there: (uncovered before, clique).
_Ways = dict[int, list[tuple[int, int]]]


@dataclass(frozen=True)
class CodingSets:
    """The result of `maximal_coding_sets`."""

    sets: list[CodingSet]
    complete: bool
    """False if the budget ended the listing early."""


@dataclass(frozen=True)
class Collections:
    """The result of `minimum_collections`."""

    collections: list[list[CodingSet]]
    """Each is a minimum collection, in sending order."""
    complete: bool
    """False if there may be more."""


def maximal_coding_sets(state: Losses, budget: Budget | None = None) -> CodingSets:
    """List, sorted, the strict coding sets to which no packet can be added."""
    graph = as_graph(state)
    cliques, complete = maximal_cliques(graph.compatible, graph.vertices, budget or Budget())
    return CodingSets(sorted(map(graph.packets_of, cliques)), complete)


def minimum_collections(state: Losses, budget: Budget | None = None) -> Collections:
    """Every smallest collection of maximal coding sets that covers all wanted packets."""
    graph, budget = as_graph(state), budget or Budget()
    ways = _grow(graph, budget)
    if ways is None:
        return Collections([], complete=False)
    found: dict[tuple[int, ...], list[CodingSet]] = {}
    for sets in _walk(ways):
        if not budget.spend(8 * len(sets)) or len(found) == MAX_COLLECTIONS:
            return Collections(sorted(found.values()), complete=False)
        if sets not in found:
            found[sets] = list(map(graph.packets_of, in_sending_order(graph, sets)))
    return Collections(sorted(found.values()), complete=True)


def check_choice(choice: str) -> None:
    if choice not in get_args(Choice):
        raise InputError(f"unknown choice {choice!r}; use {', '.join(get_args(Choice))}")


def best_collection(
    graph: ConflictGraph, choice: Choice, budget: Budget
) -> tuple[list[int], bool] | None:
    """A minimum collection in sending order, and whether all others were compared with it.

    None if the budget ended before one was found.
    """
    ways = _grow(graph, budget)
    if ways is None:
        return None
    best = in_sending_order(graph, _greatest_sum(graph, ways, choice))
    if choice == "delay":
        least = total_delay(graph, best)
        for sets in _walk(ways):
            if not budget.spend(8 * len(sets)):
                return best, False
            ordered = in_sending_order(graph, sets)
            if (delay := total_delay(graph, ordered)) < least:
                best, least = ordered, delay
    return best, True


def _grow(graph: ConflictGraph, budget: Budget) -> _Ways | None:
    """Grow collections level by level, branching on the packet that lies in the fewest cliques.

    Collections that leave the same packets uncovered have the same future, so they grow as one.
    """
    cliques, complete = maximal_cliques(graph.compatible, graph.vertices, budget)
    if not complete:
        return None
    holding: list[list[int]] = [[] for _ in range(graph.size)]
    for clique in cliques:
        if not budget.spend(2):
            return None
        for vertex in bits(clique):
            holding[vertex].append(clique)
    rarest_first = sorted(range(graph.size), key=lambda vertex: len(holding[vertex]))

    level: _Ways = {graph.vertices: []}
    ways, branches = dict(level), 0
    while 0 not in level:
        grown: _Ways = {}
        for uncovered in level:
            options = holding[next(v for v in rarest_first if uncovered >> v & 1)]
            branches += len(options)
            if not budget.spend(1 + len(options) // 3) or branches > _MAX_BRANCHES:
                return None
            for clique in options:
                left = uncovered & ~clique
                # Once a full cover is in sight this level is the last, and only covers matter.
                if not left or (0 not in grown and left not in ways):
                    grown.setdefault(left, []).append((uncovered, clique))
        ways.update(grown)
        level = grown
    return ways


def _walk(ways: _Ways) -> Iterator[tuple[int, ...]]:
    """Every full cover, its sets sorted. The same one may come more than once."""
    stack: list[tuple[int, tuple[int, ...]]] = [(0, ())]
    while stack:
        uncovered, sets = stack.pop()
        if not ways[uncovered]:
            yield tuple(sorted(sets))
        stack += [(before, (*sets, clique)) for before, clique in ways[uncovered]]


def _greatest_sum(graph: ConflictGraph, ways: _Ways, choice: Choice) -> list[int]:
    """Both sums add up set by set, so the best cover is a longest path and needs no listing."""
    levels = [{0}]
    while earlier := {before for left in levels[-1] for before, _ in ways[left]}:
        levels.append(earlier)
    used = {clique for level in levels for left in level for _, clique in ways[left]}
    worth = {c: c.bit_count() if choice == "diversity" else graph.weight(c) for c in used}
    best = {graph.vertices: (0, 0, 0)}
    for level in reversed(levels[:-1]):
        for left in level:
            best[left] = max([(best[before][0] + worth[c], before, c) for before, c in ways[left]])
    sets, left = [], 0
    while left != graph.vertices:
        _, left, clique = best[left]
        sets.append(clique)
    return sorted(sets)
