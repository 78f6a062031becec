"""Plans one state with any encoder, and sets the plan against the bounds."""

from dataclasses import asdict, dataclass
from typing import Any

from idnc_net.coding.audience import Audience
from idnc_net.coding.bounds import Bounds, compute_bounds
from idnc_net.coding.budget import Budget
from idnc_net.coding.checked import checked_plan
from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.encoders.schemes import GraphEncoder, MinDelay, Optimal
from idnc_net.coding.graph import ConflictGraph, as_graph
from idnc_net.coding.least_delay import solve_least_delay
from idnc_net.coding.matrix import LossMatrix, bits
from idnc_net.coding.model import diversity, throughput
from idnc_net.coding.optimal import solve_optimal
from idnc_net.coding.search import Collections, minimum_collections
from idnc_net.errors import IdncError, InputError
from idnc_net.study.state import State

# However short the time limit, a small state gets its exact answer: some milliseconds' worth.
_LEAST_STEPS = 20_000
_MAX_IDLE_ROUNDS = 100


@dataclass(frozen=True)
class Slot:
    coding_set: CodingSet
    decoded: dict[int, list[int]]
    """For each packet that is decoded in this slot, by which receivers (none in a bare graph)."""


@dataclass(frozen=True)
class SolvedState:
    """The result of `solve`: a schedule, its delay, and how it compares with the bounds."""

    state: State
    graph: ConflictGraph
    encoder: Encoder
    slots: list[Slot]
    delay: float
    bounds: Bounds
    lower_bound: int
    """Proven: for a strict encoder no strict schedule is shorter, otherwise no code at all."""
    proven_least_delay: bool
    best_choice: bool
    """False if `optimal` could not compare all minimum collections."""
    collections: Collections | None

    @property
    def proven_minimal(self) -> bool:
        return len(self.slots) == self.lower_bound

    def names(self, coding_set: CodingSet) -> list[str]:
        return [self.state.packet_names[packet] for packet in coding_set]

    def served(self, slot: Slot) -> list[str]:
        receivers = sorted({receiver for who in slot.decoded.values() for receiver in who})
        return [self.state.receiver_names[receiver] for receiver in receivers]

    def to_json(self) -> dict[str, Any]:
        has_receivers = isinstance(self.state.losses, LossMatrix)
        sets = [slot.coding_set for slot in self.slots]
        document: dict[str, Any] = {
            "packets": self.graph.size,
            "receivers": len(self.state.receiver_names) if has_receivers else None,
            "total_packets": self.state.total_packets,
            "encoder": self.encoder.name,
            "transmissions": len(sets),
            "proven_minimal": self.proven_minimal,
            "lower_bound": self.lower_bound,
            "delay": self.delay,
            "proven_least_delay": self.proven_least_delay,
            "throughput": throughput(self.state.total_packets, len(sets)),
            "coding_sets": list(map(self.names, sets)),
            "served": list(map(self.served, self.slots)) if has_receivers else None,
            "diversity": {self.state.packet_names[k]: d for k, d in diversity(sets).items()},
            "bounds": asdict(self.bounds),
        }
        if self.collections is not None:
            listed = self.collections.collections
            document["minimum_collections"] = [list(map(self.names, each)) for each in listed]
            document["minimum_collections_complete"] = self.collections.complete
        return document


@dataclass(frozen=True)
class _Proofs:
    """What a solver established along the way."""

    lower_bound: int = 0
    least_delay: bool = False
    best_choice: bool = True


def solve(state: State, encoder: Encoder, seconds: float, seed: int, list_all: bool) -> SolvedState:
    """Plan the repairs of a state, if nothing more is lost, and its bounds, in about `seconds`."""
    budget = Budget(seconds, _LEAST_STEPS)
    graph = as_graph(state.losses)
    strict = encoder.strict and not encoder.storing
    share = 0.4 if list_all else 0.85
    options = PlanOptions(seconds * share, seed)
    proofs = _Proofs()
    if strict:
        sets, proofs = _strict_plan(graph, encoder, options, budget.share(share))
        slots = _strict_slots(graph, sets, encoder.name)
    else:
        slots = _replay(state, encoder, options, Budget(seconds + 1))

    collections = minimum_collections(graph, budget.share(0.5)) if list_all else None
    # Bounds may be out of reach even where the plan was easy; they do not get all that is left.
    for_bounds = Budget(min(seconds / 4, budget.seconds_left), _LEAST_STEPS)
    bounds = compute_bounds(graph, for_bounds, known_cover=len(slots) if strict else None)
    known, delays = bounds.transmissions, bounds.delay
    lower, least = [proofs.lower_bound, known.floor], [delays.floor]
    if strict:
        lower += [known.loose_lower, known.heuristic_lower, known.tight_lower]
        least += [delays.loose_lower, delays.heuristic_lower, delays.tight_lower]
    served = [sum(len(who) or 1 for who in slot.decoded.values()) for slot in slots]
    delay = sum(slot * count for slot, count in enumerate(served, 1)) / (sum(served) or 1)
    return SolvedState(
        state,
        graph,
        encoder,
        slots,
        delay,
        bounds,
        lower_bound=max(bound or 0 for bound in lower),
        proven_least_delay=proofs.least_delay or delay <= max(b or 0 for b in least) + 1e-9,
        best_choice=proofs.best_choice,
        collections=collections,
    )


def _strict_plan(
    graph: ConflictGraph, encoder: Encoder, options: PlanOptions, budget: Budget
) -> tuple[list[CodingSet], _Proofs]:
    if type(encoder) is Optimal:
        found = solve_optimal(graph, budget, encoder.choice)
        return found.coding_sets, _Proofs(found.lower_bound, best_choice=found.best_choice)
    if type(encoder) is MinDelay:
        least = solve_least_delay(graph, budget)
        return least.coding_sets, _Proofs(least_delay=least.proven_least)
    if isinstance(encoder, GraphEncoder):
        return encoder.cover(graph, budget), _Proofs()
    matrix = graph.to_matrix()
    sets: list[CodingSet] = []
    while matrix.wanted:  # A user's encoder may plan a little at a time.
        sent = 0
        for members, mask in checked_plan(encoder, matrix, options):
            sets.append(members)
            sent |= mask
        matrix = LossMatrix(matrix.packets, tuple(wants & ~sent for wants in matrix.wants))
    return sets, _Proofs()


def _strict_slots(graph: ConflictGraph, sets: list[CodingSet], name: str) -> list[Slot]:
    """Also checks the plan, whoever made it. Vertices and packets coincide in a state."""
    targets: list[list[int]] = [[] for _ in range(graph.size)]
    if graph.matrix is not None:
        for receiver, wants in enumerate(graph.matrix.wants):
            for packet in bits(wants):
                targets[packet].append(receiver)
    slots, uncovered = [], graph.vertices
    for members in sets:
        fresh = graph.mask_of(members) & uncovered
        uncovered ^= fresh
        packets = bits(fresh)
        if any(graph.conflicts[packet] & fresh for packet in packets):
            raise InputError(
                f"the encoder '{name}' put conflicting packets in one set; "
                "if it means to, it must say `strict = False`"
            )
        slots.append(Slot(members, {packet: targets[packet] for packet in packets}))
    if uncovered:
        raise InputError(f"the encoder '{name}' left wanted packets out of its plan")
    return slots


def _replay(state: State, encoder: Encoder, options: PlanOptions, budget: Budget) -> list[Slot]:
    """Who decodes what depends on all that came before, so the receivers are played through."""
    if not isinstance(state.losses, LossMatrix):
        raise InputError(
            f"'{encoder.name}' needs to know the receivers, and a graph has none; "
            "use a strict encoder such as optimal"
        )
    if state.losses.packets > encoder.max_window:
        raise InputError(
            f"'{encoder.name}' takes at most {encoder.max_window:,} lost packets; "
            "take a part with --packets FIRST:LAST"
        )
    audience = Audience(state.losses, encoder.storing)
    slots: list[Slot] = []
    idle = 0
    while audience.waiting:
        idle += 1
        if idle > _MAX_IDLE_ROUNDS:
            raise InputError(f"the encoder '{encoder.name}' sends nothing that can be decoded")
        left = min(options.time_limit or 0, budget.seconds_left) / 2
        this_round = PlanOptions(left, options.seed + len(slots))
        for members, mask in checked_plan(encoder, audience.report(audience.waiting), this_round):
            if not budget.spend():
                raise IdncError(f"'{encoder.name}' needs a longer --time-limit for this state")
            decoded: dict[int, list[int]] = {}
            for receiver, packets in audience.hear(mask):
                idle = 0
                for packet in bits(packets):
                    decoded.setdefault(packet, []).append(receiver)
            slots.append(Slot(members, decoded))
            if not audience.waiting:
                break
    return slots
