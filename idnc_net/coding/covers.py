"""Steps shared by everything that covers a graph with coding sets, given as vertex masks."""

import heapq
from collections.abc import Iterable

from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import greedy_clique
from idnc_net.coding.graph import ConflictGraph
from idnc_net.coding.matrix import bits


def fitting(graph: ConflictGraph, members: int) -> int:
    """The vertices that conflict with none of `members`."""
    mask = graph.vertices
    for vertex in bits(members):
        mask &= graph.compatible[vertex]
    return mask


def widen(graph: ConflictGraph, members: int, among: int = -1) -> int:
    """Add the most wanted vertex that fits, until none of `among` does."""
    candidates = fitting(graph, members) & among
    while candidates:
        vertex = graph.heaviest(candidates)
        members |= 1 << vertex
        candidates &= graph.compatible[vertex]
    return members


def first_fit(graph: ConflictGraph, uncovered: int) -> list[int]:
    """A quick partition into coding sets, most wanted packets first."""
    sets = []
    while uncovered:
        sets.append(widen(graph, 0, uncovered))
        uncovered ^= sets[-1]
    return sets


def greedy_partition(graph: ConflictGraph, budget: Budget, *, finish: bool = True) -> list[int]:
    """Remove the greedy clique of G again and again.

    If the budget ends, the rest is split quickly or, without `finish`, left out.
    """
    sets, uncovered = [], graph.vertices
    while uncovered and (finish or budget.spend()):
        sets.append(greedy_clique(graph.compatible, uncovered, budget))
        uncovered ^= sets[-1]
    return sets


def in_sending_order(graph: ConflictGraph, sets: Iterable[int]) -> list[int]:
    """Most targeted receivers first, counting only packets that no earlier set carries.

    Equals keep their order. A set that would carry nothing new is left out.
    """
    queue = [(-graph.weight(mask), place, mask) for place, mask in enumerate(sets)]
    heapq.heapify(queue)
    ordered, uncovered = [], graph.vertices
    while queue:
        promised, place, mask = heapq.heappop(queue)
        served = graph.weight(mask & uncovered)
        if served < -promised:
            heapq.heappush(queue, (-served, place, mask))
        elif served:
            ordered.append(mask)
            uncovered &= ~mask
    return ordered


def total_delay(graph: ConflictGraph, sets: Iterable[int]) -> int:
    """The sum over all losses of the slot, from 1, that first carries the packet."""
    total, uncovered = 0, graph.vertices
    for slot, mask in enumerate(sets, 1):
        total += slot * graph.weight(mask & uncovered)
        uncovered &= ~mask
    return total
