"""The solver for states past the paper's search, each method on its own and all together."""

import contextlib
import itertools
import os
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from idnc_net.coding import Budget, ConflictGraph, LossMatrix, is_strict, solve_optimal
from idnc_net.coding.colouring import sat
from idnc_net.coding.colouring.counting import too_few_by_counting
from idnc_net.coding.colouring.dsatur import dsatur
from idnc_net.coding.colouring.minimum import minimum_colouring
from idnc_net.coding.colouring.tabu import TabuSearch
from idnc_net.study import read_state
from tests.coding.brute_force import chromatic_number
from tools.theory.dimacs import fault, published_optima, read_graph

SMALL = [nx.gnp_random_graph(9 + seed % 7, 0.2 + seed % 8 / 10, seed) for seed in range(60)]
CASES = [(ConflictGraph.from_networkx(graph), chromatic_number(graph)) for graph in SMALL]


def is_colouring(graph, classes):
    members = [graph.packets_of(mask) for mask in classes]
    clash = any(graph.conflicts[v] & mask for mask in classes for v in graph.packets_of(mask))
    return sorted(itertools.chain(*members)) == list(graph.packets) and not clash


def queens(side):
    squares = itertools.product(range(side), repeat=2)
    return ConflictGraph.from_networkx(
        nx.Graph(
            ((a, b), (c, d))
            for (a, b), (c, d) in itertools.combinations(squares, 2)
            if a == c or b == d or abs(a - c) == abs(b - d)
        )
    )


def test_together_the_methods_find_and_prove_the_chromatic_number():
    pytest.importorskip("pysat")
    for graph, fewest in CASES:
        classes, lower = minimum_colouring(graph, Budget(steps=5_000_000))
        assert is_colouring(graph, classes)
        assert len(classes) == lower == fewest


def test_sat_decides_both_ways():
    pytest.importorskip("pysat")
    for graph, fewest in CASES:
        with contextlib.closing(sat.SatSearch(graph, fewest)) as search:
            while (classes := search.run(Budget(steps=40))) is None:
                assert not search.impossible
            assert is_colouring(graph, classes)
        with contextlib.closing(sat.SatSearch(graph, fewest - 1)) as search:
            assert search.run(Budget()) is None and search.impossible


def test_tabu_search_finds_a_colouring_only_where_one_exists():
    for graph, fewest in CASES:
        singles = [1 << vertex for vertex in range(graph.size)]
        assert is_colouring(graph, dsatur(graph, Budget()))
        assert is_colouring(graph, TabuSearch(graph, singles, fewest).run(Budget()))
        assert TabuSearch(graph, singles, fewest - 1).run(Budget(steps=1000)) is None


def test_counting_never_refutes_a_possible_colouring():
    for (graph, fewest), steps in itertools.product(CASES, (20, 200, 10**6)):
        assert not too_few_by_counting(graph, fewest, Budget(steps=steps))
    assert not too_few_by_counting(queens(7), 7, Budget())
    assert too_few_by_counting(queens(8), 8, Budget())


def test_without_the_sat_solver_there_is_an_answer_but_no_claim(monkeypatch):
    monkeypatch.setattr(sat, "sat_installed", lambda: False)
    solution = solve_optimal(
        ConflictGraph.from_networkx(nx.mycielski_graph(6)), Budget(steps=100_000)
    )
    assert (len(solution.coding_sets), solution.proven_minimal) == (6, False)


def test_sets_of_a_large_state_are_maximal():
    matrix = LossMatrix.from_array(np.random.default_rng(1).random((30, 90)) < 0.2)
    sets = solve_optimal(matrix, Budget(steps=100_000)).coding_sets
    wanted = ConflictGraph.from_matrix(matrix).packets
    assert set(itertools.chain(*sets)) == set(wanted)
    for members in sets:
        assert [k for k in wanted if is_strict(matrix, {*members, k})] == list(members)


@pytest.mark.parametrize(
    "name", ["myciel4", "queen6_6", "queen7_7", "homer", "mug88_1", "1-FullIns_3", "DSJC125.1"]
)
@pytest.mark.slow
def test_published_optima_are_reached_and_proven(name):
    pytest.importorskip("pysat")
    if not (data := os.environ.get("IDNC_TEST_DATA")):
        pytest.skip("IDNC_TEST_DATA does not name the folder of DIMACS graphs")
    path = Path(data, "dimacs", f"{name}.col")
    solution = solve_optimal(read_state(path).losses, Budget(steps=3_000_000))
    plan = {
        "coding_sets": [[str(k + 1) for k in members] for members in solution.coding_sets],
        "transmissions": len(solution.coding_sets),
        "lower_bound": solution.lower_bound,
        "proven_minimal": solution.proven_minimal,
    }
    assert fault(read_graph(path), published_optima(path.parent)[name], plan) is None
    assert solution.proven_minimal
