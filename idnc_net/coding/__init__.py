"""The theory of instantly decodable network coding: model, solvers, bounds and encoders.

A `LossMatrix` says which receiver wants which packet, and an `Encoder` turns it into coding sets:
the packets to XOR into each repair. To add an encoder, start at `Encoder`. docs/theory.md cites
"the paper" and defines its symbols. Names load on first use, so that a command pays only for what
it needs.
"""

from typing import TYPE_CHECKING

from idnc_net.coding.lazy import lazy_attributes

if TYPE_CHECKING:
    from idnc_net.coding.bounds import (
        Bounds,
        DelayBounds,
        TransmissionBounds,
        compute_bounds,
        conflict_probability,
        geller_bound,
        loose_lower_bound,
        loose_upper_bound,
        merge_staircase,
        random_graph_estimate,
    )
    from idnc_net.coding.budget import Budget
    from idnc_net.coding.decoder import InstantDecoder, StoringDecoder
    from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
    from idnc_net.coding.graph import ConflictGraph
    from idnc_net.coding.least_delay import DelaySolution, solve_least_delay
    from idnc_net.coding.matrix import LossMatrix
    from idnc_net.coding.model import (
        Reception,
        classify,
        delay,
        delay_floor,
        diversity,
        is_strict,
        throughput,
        transmissions_floor,
    )
    from idnc_net.coding.optimal import Solution, solve_optimal
    from idnc_net.coding.registry import encoder_names, get_encoder, register_encoder
    from idnc_net.coding.search import (
        CodingSets,
        Collections,
        maximal_coding_sets,
        minimum_collections,
    )

__all__ = [
    "Bounds",
    "Budget",
    "CodingSet",
    "CodingSets",
    "Collections",
    "ConflictGraph",
    "DelayBounds",
    "DelaySolution",
    "Encoder",
    "InstantDecoder",
    "LossMatrix",
    "PlanOptions",
    "Reception",
    "Solution",
    "StoringDecoder",
    "TransmissionBounds",
    "classify",
    "compute_bounds",
    "conflict_probability",
    "delay",
    "delay_floor",
    "diversity",
    "encoder_names",
    "geller_bound",
    "get_encoder",
    "is_strict",
    "loose_lower_bound",
    "loose_upper_bound",
    "maximal_coding_sets",
    "merge_staircase",
    "minimum_collections",
    "random_graph_estimate",
    "register_encoder",
    "solve_least_delay",
    "solve_optimal",
    "throughput",
    "transmissions_floor",
]

_MODULES = {
    "bounds": (
        "Bounds",
        "DelayBounds",
        "TransmissionBounds",
        "compute_bounds",
        "conflict_probability",
        "geller_bound",
        "loose_lower_bound",
        "loose_upper_bound",
        "merge_staircase",
        "random_graph_estimate",
    ),
    "budget": ("Budget",),
    "decoder": ("InstantDecoder", "StoringDecoder"),
    "encoder": ("CodingSet", "Encoder", "PlanOptions"),
    "graph": ("ConflictGraph",),
    "least_delay": ("DelaySolution", "solve_least_delay"),
    "matrix": ("LossMatrix",),
    "model": (
        "Reception",
        "classify",
        "delay",
        "delay_floor",
        "diversity",
        "is_strict",
        "throughput",
        "transmissions_floor",
    ),
    "optimal": ("Solution", "solve_optimal"),
    "registry": ("encoder_names", "get_encoder", "register_encoder"),
    "search": ("CodingSets", "Collections", "maximal_coding_sets", "minimum_collections"),
}

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = lazy_attributes(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__
