"""A counting argument that some number of colours is too few.

It settles the regular graphs on which a SAT solver drowns in symmetry.
"""

from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import greedy_clique, maximal_cliques, maximum_clique
from idnc_net.coding.graph import ConflictGraph

_MAX_SLACK = 2
_MAX_DEPTH = 200


def too_few_by_counting(graph: ConflictGraph, colours: int, budget: Budget) -> bool:
    """True if it is proven that `colours` coding sets cannot cover the graph.

    When even the largest sets could only just cover it, every set must be nearly that large.
    Such sets are few, and all ways to combine them can be tried.
    """
    largest = greedy_clique(graph.compatible, graph.vertices, budget)
    ceiling = (graph.size + _MAX_SLACK) // colours + 1
    if largest.bit_count() >= ceiling or colours > _MAX_DEPTH:
        return False
    largest, proven = maximum_clique(graph.compatible, graph.vertices, budget, largest, ceiling)
    most = largest.bit_count()
    if not proven or most >= ceiling:
        return False
    if most * colours < graph.size:
        return True

    def may_cover(uncovered: int, sets: list[int], slots: int) -> bool:
        if not uncovered or not budget.spend(2 + len(sets) // 4):
            return True
        least = max(1, uncovered.bit_count() - (slots - 1) * most)
        sets = [mask for mask in sets if (mask & uncovered).bit_count() >= least]
        lowest = uncovered & -uncovered
        return any(may_cover(uncovered & ~mask, sets, slots - 1) for mask in sets if mask & lowest)

    least = graph.size - (colours - 1) * most
    sets, complete = maximal_cliques(graph.compatible, graph.vertices, budget, least)
    return complete and not may_cover(graph.vertices, sets, colours)
