"""The strict schedule of least delay: a weighted sum colouring of the conflict graph."""

import heapq
import random
from dataclasses import dataclass

from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import maximal_cliques, step_cost
from idnc_net.coding.covers import first_fit, fitting, total_delay, widen
from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.graph import ConflictGraph, Losses, as_graph
from idnc_net.coding.matrix import bits
from idnc_net.coding.model import delay_floor
from idnc_net.coding.optimal import packed_classes

_EXACT_REACH = 40
_MAX_STATES = 500_000
_MAX_FRUITLESS = 20  # Fruitless tries per packet before the local search gives up.


@dataclass(frozen=True)
class DelaySolution:
    """The result of `solve_least_delay`: the sets in sending order, and their mean delay."""

    coding_sets: list[CodingSet]
    delay: float
    proven_least: bool
    """No strict schedule has a lower delay."""


def solve_least_delay(state: Losses, budget: Budget | None = None) -> DelaySolution:
    """Return the strict schedule of least delay or, for a large state, the best found in budget."""
    graph, budget = as_graph(state), budget or Budget()
    losses = sum(graph.weights)
    floor = _least_possible(graph, graph.vertices)
    if graph.matrix is not None:
        floor = max(floor, round(delay_floor(graph.matrix) * losses))
    starts = [first_fit(graph, graph.vertices), packed_classes(graph)]
    sets = min(
        (_compact(graph, start, budget) for start in starts if start is not None),
        key=lambda start: total_delay(graph, start),
    )
    proven = total_delay(graph, sets) == floor
    small = graph.size <= _EXACT_REACH
    if not proven and small and (exact := _exact(graph, sets, budget.share(0.7))):
        sets, proven = exact, True
    if not proven:
        sets = _improve(graph, sets, floor, budget)
    sets = [widen(graph, mask) for mask in sets]
    total = total_delay(graph, sets)
    coding_sets = list(map(graph.packets_of, sets))
    return DelaySolution(coding_sets, total / (losses or 1), proven or total == floor)


def _least_possible(graph: ConflictGraph, uncovered: int) -> int:
    """Split into conflict cliques; each needs a slot per packet, at best most wanted first."""
    total = 0
    while uncovered:
        candidates, slot = uncovered, 0
        while candidates:
            vertex = graph.heaviest(candidates)
            slot += 1
            total += slot * graph.weights[vertex]
            uncovered ^= 1 << vertex
            candidates &= graph.conflicts[vertex]
    return total


def _exact(graph: ConflictGraph, known: list[int], budget: Budget) -> list[int] | None:
    """A* over the packets still uncovered. Every slot costs the weight of all that still waits.

    Moving a packet to an earlier slot never hurts, so only maximal sets need trying.
    """
    to_beat = total_delay(graph, known)
    reached = {graph.vertices: (0, 0)}  # The least cost so far, and the state before.
    queue = [(0, 0, graph.vertices)]
    while queue:
        _, cost, uncovered = heapq.heappop(queue)
        if cost > reached[uncovered][0]:
            continue
        if not uncovered:
            sets = []
            while uncovered != graph.vertices:
                sets.append(reached[uncovered][1] ^ uncovered)
                uncovered = reached[uncovered][1]
            return sets[::-1]
        cliques, complete = maximal_cliques(graph.compatible, uncovered, budget)
        if not complete or len(reached) > _MAX_STATES:
            return None
        cost += graph.weight(uncovered)
        for clique in cliques:
            left = uncovered ^ clique
            if left in reached and reached[left][0] <= cost:
                continue
            if not budget.spend(2 + left.bit_count()):
                return None
            reached[left] = (cost, uncovered)
            if (estimate := cost + _least_possible(graph, left)) < to_beat:
                heapq.heappush(queue, (estimate, cost, left))
    return known


def _compact(graph: ConflictGraph, sets: list[int], budget: Budget) -> list[int]:
    """Pull packets into earlier slots and put heavier slots first, until neither helps."""
    while budget.spend(step_cost(graph.conflicts) * (graph.size + 5 * len(sets))):
        compacted, uncovered = [], graph.vertices
        for mask in sets:
            if mask & uncovered:
                compacted.append(widen(graph, mask & uncovered, uncovered))
                uncovered ^= compacted[-1]
        sets = sorted(compacted, key=graph.weight, reverse=True)
        if sets == compacted:
            break
    return [mask for mask in sets if mask]


def _improve(graph: ConflictGraph, sets: list[int], floor: int, budget: Budget) -> list[int]:
    """Force a packet into an earlier slot, evict what conflicts, compact; keep what is no worse."""
    chooser, cost, fruitless = random.Random(0), total_delay(graph, sets), 0
    while cost > floor and fruitless < _MAX_FRUITLESS * graph.size and budget.spend():
        early, late = sorted(chooser.sample(range(len(sets)), 2))
        bit = 1 << chooser.choice(bits(sets[late]))
        evicted = sets[early] & ~fitting(graph, bit)
        trial = sets.copy()
        trial[early] ^= evicted | bit
        trial[late] ^= bit
        trial = _compact(graph, trial + first_fit(graph, evicted), budget)
        trial_cost = total_delay(graph, trial)
        fruitless = 0 if trial_cost < cost else fruitless + 1
        if trial_cost <= cost:
            sets, cost = trial, trial_cost
    return sets
