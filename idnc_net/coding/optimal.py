"""Finds the fewest strict coding sets, and says whether they are proven to be the fewest."""

from dataclasses import dataclass

from idnc_net.coding.budget import SMALL_STATE, Budget
from idnc_net.coding.colouring.minimum import minimum_colouring
from idnc_net.coding.covers import in_sending_order, widen
from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.graph import ConflictGraph, Losses, as_graph
from idnc_net.coding.packing import pack
from idnc_net.coding.search import Choice, best_collection, check_choice

_SEARCH_REACH = 40  # Past this many packets the paper's search all but never finishes.


@dataclass(frozen=True)
class Solution:
    """The result of `solve_optimal`."""

    coding_sets: list[CodingSet]
    """Maximal sets that cover every wanted packet, in sending order."""
    lower_bound: int
    """No strict schedule has fewer sets."""
    best_choice: bool
    """The paper's search finished, so no other minimum collection is better by the choice."""

    @property
    def proven_minimal(self) -> bool:
        return len(self.coding_sets) == self.lower_bound


def solve_optimal(
    state: Losses, budget: Budget | None = None, choice: Choice = "targets"
) -> Solution:
    """A minimum collection, or the smallest found within the budget.

    Small states go to the paper's search. Others are coloured, and the colour classes widened.
    """
    check_choice(choice)
    graph, budget = as_graph(state), budget or Budget()
    if graph.size <= _SEARCH_REACH:
        share = 0.8 if graph.size <= SMALL_STATE else 0.1
        if found := best_collection(graph, choice, budget.share(share)):
            return Solution(list(map(graph.packets_of, found[0])), len(found[0]), found[1])
    classes, lower = minimum_colouring(graph, budget, packed_classes(graph))
    sets = in_sending_order(graph, [widen(graph, mask) for mask in classes])
    return Solution(list(map(graph.packets_of, sets)), lower, best_choice=False)


def packed_classes(graph: ConflictGraph) -> list[int] | None:
    """`packing`'s plan as disjoint vertex masks: often minimal already. It needs receivers."""
    if graph.matrix is None:
        return None
    classes, uncovered = [], graph.vertices
    for coding_set in pack(graph.matrix, graph.matrix.packets):
        classes.append(graph.mask_of(coding_set) & uncovered)
        uncovered ^= classes[-1]
    return classes
