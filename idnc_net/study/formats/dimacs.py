"""DIMACS .col: a conflict graph whose every packet has one receiver."""

import re

from idnc_net.channel.table import check_limit
from idnc_net.coding.graph import ConflictGraph
from idnc_net.errors import InputError
from idnc_net.study.state import MAX_LOSSES, MAX_WANTED, State

_TELLTALE = re.compile(
    r"^[^\S\n]*+(p[^\S\n]++(edges?|col|cnf)\b|e[^\S\n]++[1-9]\d*+[^\S\n]++([2-9]|1\d)\d*+[^\S\n]*+$)",
    re.I | re.M,
)


def is_dimacs(text: str) -> bool:
    return _TELLTALE.search(text, 0, 1 << 18) is not None


def parse_dimacs(text: str) -> State:
    """Doubled edges count once, and self-loops not at all."""
    header: tuple[int, int, int] | None = None
    edges: list[tuple[int, int]] = []
    weighted = False
    for number, line in enumerate(text.split("\n"), 1):
        kind, *fields = line.lower().split(maxsplit=5) or ["c"]
        if kind[0] in "c#%":
            continue
        if kind == "p" and not header:
            if len(fields) != 3 or fields[0] not in ("edge", "edges", "col"):
                raise InputError(f"line {number}: expected 'p edge VERTICES EDGES'")
            vertices, promised = _numbers(fields[1:], number)
            check_limit(vertices, MAX_WANTED, "vertices")
            check_limit(promised, MAX_LOSSES, "edges")
            header = number, vertices, promised
        elif not header:
            raise InputError(
                f"line {number}: 'p edge VERTICES EDGES' must come before {line!r:.40}"
            )
        elif kind == "e" and len(fields) == 2:
            first, second = _numbers(fields, number)
            if not (1 <= first <= header[1] and 1 <= second <= header[1]):
                raise InputError(f"line {number}: vertices are numbered from 1 to {header[1]}")
            edges.append((first - 1, second - 1))
            check_limit(len(edges), MAX_LOSSES, "edges")
        elif kind == "n":
            weighted = True
        else:
            raise InputError(f"line {number}: expected 'e VERTEX VERTEX', found {line!r:.40}")
    if not header:
        raise InputError("the line 'p edge VERTICES EDGES' is missing")
    number, vertices, promised = header
    if len(edges) < promised != 2 * len(edges):  # Some files count both directions but list one.
        raise InputError(
            f"line {number} promises {promised} edges but {len(edges)} follow; "
            "if the file is not cut short, correct that line"
        )
    names = tuple(str(vertex + 1) for vertex in range(vertices))
    notes = ("vertex weights ('n' lines) are ignored",) if weighted else ()
    return State(ConflictGraph.from_conflicts(vertices, edges), names, (), vertices, notes)


def _numbers(fields: list[str], line: int) -> list[int]:
    for field in fields:
        if not field.isdecimal() or len(field) > 18:
            raise InputError(f"line {line}: {field!r:.40} is not a whole number")
    return list(map(int, fields))
