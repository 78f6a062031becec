"""Mean bounds and exact values over random conflict matrices, for the paper's first two figures."""

import itertools
import math
import random
from dataclasses import asdict
from statistics import fmean

from idnc_net.coding.bounds import compute_bounds, merge_staircase
from idnc_net.coding.budget import Budget
from idnc_net.coding.covers import total_delay
from idnc_net.coding.graph import ConflictGraph
from idnc_net.coding.optimal import solve_optimal

PACKETS = 15
MOST_TARGETS = 10
"""T_k is uniform on 1 to this."""


def mean_bounds(job: tuple[int, int, int]) -> tuple[dict[str, float], dict[str, float]]:
    """Return mean bounds on transmissions and on delay, given (M0, number of graphs, seed)."""
    zeros, graphs, seed = job
    chooser = random.Random(f"{seed}/{zeros}")
    pairs = list(itertools.combinations(range(PACKETS), 2))
    sizes, delays = [], []
    for _ in range(graphs):
        weights = [chooser.randint(1, MOST_TARGETS) for _ in range(PACKETS)]
        conflicts = chooser.sample(pairs, len(pairs) - zeros)
        graph = ConflictGraph.from_conflicts(PACKETS, conflicts, weights)
        sets = solve_optimal(graph, Budget(math.inf)).coding_sets
        bounds = compute_bounds(graph, Budget(math.inf))
        delay = total_delay(graph, map(graph.mask_of, sets)) / sum(weights)
        sizes.append({"exact": len(sets), **asdict(bounds.transmissions)})
        delays.append({"exact": delay, **asdict(bounds.delay)})
    staircase = {"merge_staircase": merge_staircase(PACKETS, zeros)}
    return {"zeros": zeros, **_means(sizes), **staircase}, {"zeros": zeros, **_means(delays)}


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    return {key: fmean(row[key] for row in rows) for key in rows[0] if key != "floor"}
