"""Bounds on U, the size of a minimum collection, and on D_IDNC, its delay."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import greedy_clique, maximal_cliques, maximum_clique
from idnc_net.coding.colouring.minimum import largest_conflict_clique
from idnc_net.coding.covers import greedy_partition, in_sending_order, total_delay
from idnc_net.coding.graph import ConflictGraph, Losses, as_graph
from idnc_net.coding.matrix import bits
from idnc_net.coding.model import delay_floor, transmissions_floor
from idnc_net.errors import InputError

_TIE_STEPS = 2000  # Spent on finding the rivals of each maximum clique; there may be billions.


@dataclass(frozen=True)
class TransmissionBounds:
    """Bounds on the fewest strict sets that repair everything; None where the budget ran out."""

    floor: int | None
    """Holds for every code. None for a bare graph, which has no receivers."""
    loose_lower: int
    geller: int
    heuristic_lower: int | None
    tight_lower: int | None
    tight_upper: int | None
    heuristic_upper: int | None
    degree: int
    loose_upper: int


@dataclass(frozen=True)
class DelayBounds:
    """The lower bounds hold for every strict schedule, and `loose_upper` for D_IDNC.

    `tight_upper` and `heuristic_upper` bound the least possible delay, but D_IDNC only on average.
    """

    floor: float | None
    loose_lower: float
    heuristic_lower: float | None
    tight_lower: float | None
    tight_upper: float | None
    heuristic_upper: float | None
    loose_upper: float


@dataclass(frozen=True)
class Bounds:
    """The result of `compute_bounds`."""

    transmissions: TransmissionBounds
    delay: DelayBounds


def compute_bounds(
    state: Losses, budget: Budget | None = None, *, known_cover: int | None = None
) -> Bounds:
    """Compute every bound. `known_cover`, the size of any strict schedule, can shorten this."""
    graph, budget = as_graph(state), budget or Budget()
    size, zeros = graph.size, graph.zeros
    lower, upper = loose_lower_bound(size, zeros), loose_upper_bound(size, zeros)

    part = budget.share(0.25)
    greedy = greedy_clique(graph.conflicts, graph.vertices, part)
    greedy_lower = _one_a_slot(graph, greedy) if part.spend() else (None, None)
    clique, proven = largest_conflict_clique(graph, budget.share(0.5), known_cover)
    tight_lower = _one_a_slot(graph, clique) if proven else (None, None)
    part = budget.share(0.7)
    partition = greedy_partition(graph, part, finish=False)
    greedy_upper = _as_schedule(graph, partition) if part.spend() else (None, None)
    removed = _remove_maximum_cliques(graph, budget)
    tight_upper = (None, None) if removed is None else _as_schedule(graph, removed)

    matrix = graph.matrix
    return Bounds(
        TransmissionBounds(
            floor=None if matrix is None else transmissions_floor(matrix),
            loose_lower=lower,
            geller=geller_bound(size, zeros),
            heuristic_lower=greedy_lower[0],
            tight_lower=tight_lower[0],
            tight_upper=tight_upper[0],
            heuristic_upper=greedy_upper[0],
            degree=max(map(int.bit_count, graph.conflicts), default=-1) + 1,
            loose_upper=upper,
        ),
        DelayBounds(
            floor=None if matrix is None else delay_floor(matrix),
            loose_lower=_delay_with_tail(graph, sorted(graph.weights)[:lower]),
            heuristic_lower=greedy_lower[1],
            tight_lower=tight_lower[1],
            tight_upper=tight_upper[1],
            heuristic_upper=greedy_upper[1],
            loose_upper=(upper + 1) / 2 if size else 0.0,
        ),
    )


def loose_upper_bound(packets: int, zeros: int) -> int:
    """Return the most sets that K `packets` can need if M0 (`zeros`) pairs do not conflict."""
    _check(packets, zeros)
    sets = packets
    while zeros > 0:
        sets -= 1
        zeros -= sets
    return sets


def loose_lower_bound(packets: int, zeros: int) -> int:
    """The fewest sets that, filled as evenly as possible, need at most M0 conflict-free pairs."""
    _check(packets, zeros)
    for sets in range(1, packets + 1):
        size, larger = divmod(packets, sets)
        if sets * math.comb(size, 2) + larger * size <= zeros:
            return sets
    return 0


def merge_staircase(packets: int, zeros: int) -> int:
    """The paper's loose lower "bound": merge the two smallest sets while M0 lasts.

    It is no bound: it gives 3 for K = 6 and M0 = 6, where two triangles have U = 2.
    """
    _check(packets, zeros)
    sizes = [1] * packets
    while len(sizes) > 1:
        first, second = heapq.heappop(sizes), heapq.heappop(sizes)
        if first * second > zeros:
            return len(sizes) + 2
        zeros -= first * second
        heapq.heappush(sizes, first + second)
    return len(sizes)


def geller_bound(packets: int, zeros: int) -> int:
    """The lower bound ceil(K^2 / (K + 2 M0))."""
    _check(packets, zeros)
    return -(-(packets**2) // (packets + 2 * zeros)) if packets else 0


def conflict_probability(receivers: int, loss: float) -> float:
    """P_c: the chance that some receiver loses both of two given packets."""
    if receivers < 0 or not 0 <= loss <= 1:
        raise InputError("receivers cannot be negative, and loss lies between 0 and 1")
    return 1 - (1 - loss**2) ** receivers


def random_graph_estimate(packets: int, receivers: int, loss: float) -> float:
    """U as the chromatic number of a random graph. Asymptotic; poor for small blocks."""
    if packets < 2 or not 0 <= loss < 1 or receivers < 0:
        raise InputError("the estimate needs 2 packets or more and a loss from 0 to below 1")
    # log(1 / (1 - P_c)), in a form that survives P_c rounding to 1.
    return -receivers * math.log1p(-(loss**2)) * packets / (2 * math.log(packets))


def _check(packets: int, zeros: int) -> None:
    if packets < 0 or not 0 <= zeros <= math.comb(packets, 2):
        raise InputError(f"{packets} packets cannot have {zeros} conflict-free pairs")


def _delay_with_tail(graph: ConflictGraph, weights: Sequence[int]) -> float:
    """The delay when these go one a slot, most wanted first, and all others join slot 1."""
    waiting = sum(slot * weight for slot, weight in enumerate(sorted(weights, reverse=True)))
    return 1 + waiting / sum(graph.weights) if graph.size else 0.0


def _one_a_slot(graph: ConflictGraph, clique: int) -> tuple[int, float]:
    return clique.bit_count(), _delay_with_tail(graph, [graph.weights[v] for v in bits(clique)])


def _as_schedule(graph: ConflictGraph, sets: list[int]) -> tuple[int, float]:
    return len(sets), total_delay(graph, in_sending_order(graph, sets)) / (sum(graph.weights) or 1)


def _remove_maximum_cliques(graph: ConflictGraph, budget: Budget) -> list[int] | None:
    sets: list[int] = []
    uncovered = graph.vertices
    while uncovered:
        greedy = greedy_clique(graph.compatible, uncovered, budget)
        ceiling = sets[-1].bit_count() if sets else None
        clique, proven = maximum_clique(graph.compatible, uncovered, budget, greedy, ceiling)
        if not proven:
            return None
        equals, _ = maximal_cliques(
            graph.compatible, uncovered, budget.at_most(_TIE_STEPS), clique.bit_count()
        )
        if not budget.spend():
            return None
        sets.append(min([clique, *equals], key=lambda each: _ease(graph, each, uncovered)))
        uncovered ^= sets[-1]
    return sets


def _ease(graph: ConflictGraph, clique: int, uncovered: int) -> tuple[int, int]:
    """Of equally large sets, remove first the one whose packets have the fewest other partners."""
    partners = sum((graph.compatible[vertex] & uncovered).bit_count() for vertex in bits(clique))
    return partners, -graph.weight(clique)
