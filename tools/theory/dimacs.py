"""Runs `idnc solve` on DIMACS colouring instances and checks it against the published optima.

    python -m tools.theory.dimacs DIR [GRAPH...] [--time-limit 30s]

DIR holds NAME.col files and chromatic.csv, with the columns `name` and `chromatic_number`.
Exits 1 on an invalid plan or a false claim of proof.
"""

import argparse
import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import networkx as nx


def read_graph(path: Path) -> nx.Graph:
    """Read apart from the product's parser, so that the check does not share its faults."""
    graph = nx.Graph()
    for kind, *fields in filter(None, map(str.split, path.read_text().splitlines())):
        if kind == "p":
            graph.add_nodes_from(map(str, range(1, int(fields[1]) + 1)))
        elif kind == "e" and fields[0] != fields[1]:
            graph.add_edge(*fields)
    return graph


def published_optima(directory: Path) -> dict[str, int]:
    with open(directory / "chromatic.csv", newline="") as file:
        return {row["name"]: int(row["chromatic_number"]) for row in csv.DictReader(file)}


def fault(graph: nx.Graph, optimum: int, plan: dict) -> str | None:
    sets = plan["coding_sets"]
    if set().union(*sets) != set(graph) or len(sets) != plan["transmissions"]:
        return "the plan does not cover the graph"
    if any(graph.subgraph(members).number_of_edges() for members in sets):
        return "a coding set holds a conflict"
    if plan["lower_bound"] > optimum or (plan["proven_minimal"] and len(sets) != optimum):
        return "false proof"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", type=Path)
    parser.add_argument("graphs", nargs="*", help="names without .col; by default all")
    parser.add_argument("--time-limit", default="30s")
    arguments = parser.parse_args()
    optima = published_optima(arguments.directory)
    names = arguments.graphs or list(optima)
    if unknown := set(names) - set(optima):
        parser.error(f"not in chromatic.csv: {', '.join(sorted(unknown))}")

    reached = proven = dsatur_reached = faults = 0
    print("| Graph | Vertices | Optimum | networkx DSATUR | Found | Lower bound | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        path = arguments.directory / f"{name}.col"
        command = ["solve", str(path), "--json", "--time-limit", arguments.time_limit]
        start = time.monotonic()
        run = subprocess.run([sys.executable, "-m", "idnc_net", *command], capture_output=True)
        seconds = time.monotonic() - start
        if run.returncode:
            sys.exit(f"{name}: {run.stderr.decode()}")
        plan, graph = json.loads(run.stdout), read_graph(path)
        dsatur = len(set(nx.greedy_color(graph, "DSATUR").values()))
        cells = [name, len(graph), optima[name], dsatur, plan["transmissions"], plan["lower_bound"]]
        print("|", " | ".join(map(str, cells)), f"| {seconds:.1f} |", flush=True)
        if problem := fault(graph, optima[name], plan):
            print(f"{name}: {problem}", file=sys.stderr)
            faults += 1
        reached += plan["transmissions"] == optima[name]
        proven += plan["proven_minimal"]
        dsatur_reached += dsatur == optima[name]
    print(
        f"\nOf {len(names)}: optimum reached on {reached}, proven on {proven}, faults {faults}; "
        f"networkx's DSATUR reaches {dsatur_reached}."
    )
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
