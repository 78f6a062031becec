"""Clique searches on bit masks. `adjacent[v]` is the mask of v's neighbours.

networkx has such searches too, but they cannot be stopped between results, and on the small
graphs of a simulation building its graph costs more than the search does here.
"""

from collections.abc import Sequence

from idnc_net.coding.budget import Budget
from idnc_net.coding.matrix import bits

MAX_CLIQUES = 200_000
"""A listing stops here whatever its budget, to bound memory."""


def step_cost(adjacent: Sequence[int]) -> int:
    """The steps that a few operations on one of this graph's masks take."""
    return 1 + len(adjacent) // 2048


def greedy_clique(adjacent: Sequence[int], among: int, budget: Budget | None = None) -> int:
    """Take the vertex of highest degree, keep its neighbours, recount and repeat.

    A tie goes to the higher vertex. If the budget ends, the clique is completed without counting.
    """
    clique, cost = 0, step_cost(adjacent)
    while among:
        vertex = among.bit_length() - 1
        if budget is None or budget.spend(cost * (1 + among.bit_count() // 4)):
            _, vertex = max([((adjacent[v] & among).bit_count(), v) for v in bits(among)])
        clique |= 1 << vertex
        among &= adjacent[vertex]
    return clique


def maximal_cliques(
    adjacent: Sequence[int], among: int, budget: Budget, least: int = 1
) -> tuple[list[int], bool]:
    """The maximal cliques of `least` vertices or more, and whether that is all of them.

    Bron-Kerbosch with pivoting.
    """
    found: list[int] = []
    stack = [(0, among, 0)] if among else []
    cost = step_cost(adjacent)
    while stack:
        clique, candidates, excluded = stack.pop()
        if not candidates:
            if not excluded and clique.bit_count() >= least:
                found.append(clique)
            continue
        if (clique | candidates).bit_count() < least:
            continue
        pivots = bits(candidates | excluded)
        if not budget.spend(cost * (3 + len(pivots) // 4)) or len(found) >= MAX_CLIQUES:
            return found, False
        pivot = max([((adjacent[v] & candidates).bit_count(), v) for v in pivots])[1]
        for vertex in bits(candidates & ~adjacent[pivot]):
            bit, neighbours = 1 << vertex, adjacent[vertex]
            stack.append((clique | bit, candidates & neighbours, excluded & neighbours))
            candidates ^= bit
            excluded |= bit
    return found, True


def maximum_clique(
    adjacent: Sequence[int], among: int, budget: Budget, best: int = 0, ceiling: int | None = None
) -> tuple[int, bool]:
    """The largest clique found, and whether none is larger.

    Branch and bound, pruned by a greedy colouring of the candidates. `best` is a clique to
    beat; `ceiling` is a size that the caller knows no clique exceeds.
    """
    record, cost = best.bit_count(), step_cost(adjacent)
    if record == ceiling:
        return best, True
    stack = [(0, among, _branches(adjacent, among, record))]
    while stack and record != ceiling:
        clique, candidates, branches = stack.pop()
        size = clique.bit_count()
        if not branches or size + branches[-1][0] <= record:
            continue
        vertex = branches.pop()[1]
        stack.append((clique, candidates ^ 1 << vertex, branches))
        clique |= 1 << vertex
        candidates &= adjacent[vertex]
        if size + 1 > record:
            best, record = clique, size + 1
        if not budget.spend(cost * (2 + candidates.bit_count() // 4)):
            return best, False
        stack.append((clique, candidates, _branches(adjacent, candidates, record - size - 1)))
    return best, True


def _branches(adjacent: Sequence[int], candidates: int, hopeless: int) -> list[tuple[int, int]]:
    """(colour, vertex) pairs in colour order, without the first `hopeless` colours."""
    branches, colour = [], 0
    while candidates:
        colour += 1
        free = candidates
        while free:
            vertex = free.bit_length() - 1
            bit = 1 << vertex
            candidates ^= bit
            free ^= free & adjacent[vertex] | bit
            if colour > hopeless:
                branches.append((colour, vertex))
    return branches
