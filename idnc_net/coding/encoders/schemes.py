"""The encoders that need only the conflict graph: the paper's three, and `min-delay`."""

from abc import abstractmethod

from idnc_net.coding.budget import Budget
from idnc_net.coding.cliques import greedy_clique, maximal_cliques
from idnc_net.coding.covers import fitting, greedy_partition, in_sending_order, widen
from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.graph import ConflictGraph, Losses, as_graph
from idnc_net.coding.least_delay import solve_least_delay
from idnc_net.coding.matrix import LossMatrix
from idnc_net.coding.optimal import solve_optimal
from idnc_net.coding.search import Choice, check_choice


class GraphEncoder(Encoder):
    """A strict encoder that can also plan for a bare conflict graph."""

    expensive = True
    default_window = 32
    max_window = 1024

    @abstractmethod
    def cover(self, state: Losses, budget: Budget) -> list[CodingSet]:
        """Sets that cover every wanted packet, in sending order."""

    def plan(self, matrix: LossMatrix, options: PlanOptions) -> list[CodingSet]:
        sets = self.cover(matrix, Budget.of(options, matrix.wanted.bit_count()))
        return _within_size(sets, options.max_set_size)


class Optimal(GraphEncoder):
    """A minimum collection; per slot, its set with the most targeted receivers."""

    name = "optimal"

    def __init__(self, choice: Choice = "targets") -> None:
        check_choice(choice)
        self.choice = choice

    def cover(self, state: Losses, budget: Budget) -> list[CodingSet]:
        return solve_optimal(state, budget, self.choice).coding_sets


class MinDelay(GraphEncoder):
    """The strict schedule of least delay."""

    name = "min-delay"
    default_window = 16

    def cover(self, state: Losses, budget: Budget) -> list[CodingSet]:
        return solve_least_delay(state, budget).coding_sets


class Hybrid(GraphEncoder):
    """Greedy among all maximal cliques. With too many to list, it falls back on `heuristic`."""

    name = "hybrid"

    def cover(self, state: Losses, budget: Budget) -> list[CodingSet]:
        graph = as_graph(state)
        listing = budget.share(0.5)
        cliques, complete = maximal_cliques(graph.compatible, graph.vertices, listing)
        sets, uncovered = [], graph.vertices
        if complete:
            cliques.sort(key=graph.weight, reverse=True)  # Ties go to the most targeted.
        while complete and uncovered and budget.spend(len(cliques) // 8):
            counts = [(clique & uncovered).bit_count() for clique in cliques]
            sets.append(cliques[counts.index(max(counts))])
            uncovered &= ~sets[-1]
        if uncovered:
            sets = _heuristic_cover(graph, budget)
        return list(map(graph.packets_of, in_sending_order(graph, sets)))

    def next_set(self, matrix: LossMatrix, options: PlanOptions) -> CodingSet:
        graph = as_graph(matrix)
        listing = Budget.of(options, graph.size).share(0.5)
        cliques, complete = maximal_cliques(graph.compatible, graph.vertices, listing)
        if not complete:
            cliques.append(widen(graph, 0))
        return graph.packets_of(max(cliques, key=graph.weight))[: options.max_set_size]


class Heuristic(GraphEncoder):
    """Greedy cliques alone, in polynomial time."""

    name = "heuristic"
    default_window = 256

    def cover(self, state: Losses, budget: Budget) -> list[CodingSet]:
        graph = as_graph(state)
        return list(map(graph.packets_of, in_sending_order(graph, _heuristic_cover(graph, budget))))

    def next_set(self, matrix: LossMatrix, options: PlanOptions) -> CodingSet:
        graph = as_graph(matrix)
        clique = greedy_clique(graph.compatible, graph.vertices)
        return graph.packets_of(clique)[: options.max_set_size]


def _heuristic_cover(graph: ConflictGraph, budget: Budget) -> list[int]:
    # Each set is maximal among the packets uncovered at its turn, so all that fit are covered.
    return [
        mask | greedy_clique(graph.compatible, fitting(graph, mask), budget)
        for mask in greedy_partition(graph, budget)
    ]


def _within_size(sets: list[CodingSet], limit: int | None) -> list[CodingSet]:
    """Shed second copies from oversized sets, and split those that are still too large."""
    if limit is None:
        return sets
    fitted: list[CodingSet] = []
    sent: set[int] = set()
    for members in sets:
        fresh = [packet for packet in members if packet not in sent]
        if len(members) > limit:
            copies = [packet for packet in members if packet in sent]
            members = tuple(sorted(fresh + copies[: max(0, limit - len(fresh))]))
        fitted += [members[start : start + limit] for start in range(0, len(members), limit)]
        sent.update(fresh)
    return fitted
