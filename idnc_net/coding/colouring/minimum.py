"""Closes the gap between a colouring and a lower bound, one colour at a time."""

import contextlib

from idnc_net.coding.bitrows import pack_rows, unpack_rows
from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import greedy_clique, maximum_clique
from idnc_net.coding.colouring import sat
from idnc_net.coding.colouring.counting import too_few_by_counting
from idnc_net.coding.colouring.dsatur import dsatur
from idnc_net.coding.colouring.tabu import TabuSearch
from idnc_net.coding.graph import ConflictGraph
from idnc_net.coding.matrix import bits, mask_of

_MAX_CORE = 4096  # Tabu search holds the square of this in bytes.
_FIRST_TURN = 50_000


def minimum_colouring(
    graph: ConflictGraph, budget: Budget, start: list[int] | None = None
) -> tuple[list[int], int]:
    """The fewest colour classes found, and a proven lower bound on their number.

    `start` is a colouring to improve on.
    """
    clique = graph.known_clique
    if start is not None and len(start) == clique.bit_count():
        return start, len(start)
    classes = dsatur(graph, budget.share(0.5))
    if start is not None and len(start) < len(classes):
        classes = start
    clique, _ = largest_conflict_clique(graph, budget.share(0.15), len(classes))
    lower = clique.bit_count()

    # From below first, briefly: each refusal raises the bound, and a success ends the search.
    for from_below, part in ((True, budget.share(0.1)), (False, budget)):
        while lower < len(classes) and part.spend():
            colours = lower if from_below else len(classes) - 1
            found, impossible = _try_colours(graph, clique, classes, colours, part)
            if impossible:
                lower = colours + 1
            elif found:
                classes = found
            else:
                break
    return classes, lower


def _try_colours(
    graph: ConflictGraph, clique: int, classes: list[int], colours: int, budget: Budget
) -> tuple[list[int] | None, bool]:
    """`_decide` for the hard core of the graph, with the answer carried over to the whole."""
    kept, peeled = _peel(graph, colours, budget)
    if len(kept) > _MAX_CORE or not budget.spend():
        return None, False
    whole = [0] * colours
    if kept:
        clique, *classes = _restrict([clique, *classes], graph.size, kept)
        conflicts = _restrict([graph.conflicts[vertex] for vertex in kept], graph.size, kept)
        core = ConflictGraph(tuple(kept), tuple(conflicts), (1,) * len(kept), clique)
        found, impossible = _decide(core, classes, colours, budget)
        if found is None:
            return None, impossible
        whole = [mask_of(core.packets_of(mask)) for mask in found]
    for vertex in reversed(peeled):
        free = next(c for c, mask in enumerate(whole) if not mask & graph.conflicts[vertex])
        whole[free] |= 1 << vertex
    return [mask for mask in whole if mask], False


def largest_conflict_clique(
    graph: ConflictGraph, budget: Budget, ceiling: int | None = None
) -> tuple[int, bool]:
    """The most packets found that conflict pairwise, and whether no more do."""
    best = graph.known_clique
    if best.bit_count() != ceiling:
        greedy = greedy_clique(graph.conflicts, graph.vertices, budget.share(0.5))
        best = max(greedy, best, key=int.bit_count)
    return maximum_clique(graph.conflicts, graph.vertices, budget, best, ceiling)


def _peel(graph: ConflictGraph, colours: int, budget: Budget) -> tuple[list[int], list[int]]:
    """Set aside vertices with fewer neighbours than colours: one is always left for them."""
    core, peeled = graph.vertices, []
    while budget.spend(core.bit_count() // 3):
        easy = [v for v in bits(core) if (graph.conflicts[v] & core).bit_count() < colours]
        if not easy:
            break
        peeled += easy
        core ^= mask_of(easy)
    return bits(core), peeled


def _restrict(masks: list[int], width: int, kept: list[int]) -> list[int]:
    return pack_rows(unpack_rows(masks, width).take(kept, axis=1))


def _decide(
    core: ConflictGraph, classes: list[int], colours: int, budget: Budget
) -> tuple[list[int] | None, bool]:
    """A colouring, or whether none exists. Nobody knows which, so the methods take turns."""
    tabu = TabuSearch(core, classes, colours)
    turn = _FIRST_TURN
    with contextlib.ExitStack() as stack:
        solver = None
        if sat.sat_installed() and sat.within_reach(core, colours):
            solver = stack.enter_context(contextlib.closing(sat.SatSearch(core, colours)))
        while budget.spend():
            if found := tabu.run(budget.at_most(2 * turn).share(0.6)):
                return found, False
            if solver and ((found := solver.run(budget.at_most(turn))) or solver.impossible):
                return found, solver.impossible
            if too_few_by_counting(core, colours, budget.at_most(turn).share(0.5)):
                return None, True
            turn *= 2
    return None, False
