"""0/1 tables and traces: a row per receiver, with optional titles and names.

Whatever could be either a name or a mistyped value is refused, never guessed.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idnc_net.channel.cells import CELL_ERROR, SPACES, Row, choose_delimiter, digits_of, split
from idnc_net.errors import InputError

MAX_RECEIVERS = 4096
MAX_CELLS = 2**23
"""Cells of a table or values in JSON. Traces and .npy files are limited by their size alone."""

_CORNER = re.compile(
    r"|#|(receiver|rx|name|id|host|node|client|user|station|index)s?(\W.*|_.*)?", re.I
)
_RECEIVER = re.compile(r"(r|rx|receiver)[\W_]?\d+", re.IGNORECASE)
_TRACE_LINE = re.compile(r"\s*+[01]{2,}+\s*+(#|$)")
_WHOLE_NUMBER = re.compile(r"\d{1,15}(\.0*|(\.\d+)?e\+?\d{1,2})?", re.IGNORECASE | re.ASCII)
_QUOTED = re.compile(r'(?<![^\n,;|\t])"(?:[^"]|""){1,400}+"(?![^\n,;|\t])')
_FILLED = re.compile(r'[^\s,;|"]')
_NAME = re.compile(r'\s*+("[^"]++"|[^,;|\t"#]{1,200}+(?=[,;|\t].)|[^\s,;|"#]++)[\s,;|]++')
_DIGITS = re.compile(r'"?[01]{2}[01 ]*+"?[\s,;]*+(#|$)')

Lines = list[tuple[int, str]]


class Table(NamedTuple):
    """A row of losses for each receiver, the names if any, and what the reader skipped."""

    rows: Sequence[NDArray[np.bool_]]
    packets: Sequence[str] = ()
    receivers: Sequence[str] = ()
    notes: tuple[str, ...] = ()


def check_limit(count: int, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are past the limit of {limit:,}{advice}")


def parse_table(text: str, *, ragged: bool = False) -> Table:
    """Read rows of cells or of digits. Rows of digits may differ in length if `ragged`."""
    lines = _lines(text)
    if len(lines) > 4 * MAX_RECEIVERS:  # Leaves room for comments, and spares parsing the rest.
        check_limit(len(lines), MAX_RECEIVERS, "rows")
    named = _named_digits(lines)
    if named or (any(_TRACE_LINE.match(line) for _, line in lines) and not _delimited(lines)):
        return _trace(lines, named, ragged)
    delimiter = choose_delimiter([line for _, line in lines])
    cells = text.count(delimiter)
    if delimiter == SPACES:  # Runs of spaces are one delimiter, but each value has a digit or an e.
        cells = min(cells, sum(map(text.count, "01eE")))
    check_limit(cells, MAX_CELLS, "cells", "; save the table as a trace or .npy")
    rows = [Row(number, split(line, delimiter, number)) for number, line in lines]
    rows = [row for row in rows if row.cells and not _is_comment(row, delimiter)]
    if not rows:
        raise InputError("the file is empty; give a row per receiver, with 1 for a lost packet")

    start = next((index for index, row in enumerate(rows) if _holds_values(row)), None)
    if start is None:
        raise InputError(
            f"line {rows[-1].line}: found {rows[-1].cells[-1]!r:.40} and no row of 0 and 1; "
            "give a row per receiver, with 1 for a lost packet"
        )
    above, body = rows[:start], rows[start:]
    check_limit(len(body), MAX_RECEIVERS, "receivers")
    if above and delimiter != SPACES:  # An empty cell under a heading counts, also at a line's end.
        written = {number: line.count(delimiter) + 1 for number, line in lines}
        width = len(above[-1].cells)
        body = [row.padded(width) if written[row.line] >= width else row for row in body]
    if margin := min(len(list(itertools.takewhile("".__eq__, row.cells))) for row in body):
        above = [
            row if any(row.cells[:margin]) else Row(row.line, row.cells[margin:]) for row in above
        ]
        body = [Row(row.line, row.cells[margin:]) for row in body]
    body = _widened(body)
    header = _header(above, body, delimiter)
    column = _name_column(header, body)
    receivers = [] if column is None else [row.cells[column] for row in body]
    _check_names(list(zip((row.line for row in body), receivers, strict=False)), "receiver")
    # In a lone row without a header, a remark cannot be told from a mistyped value.
    remarks = _remarks(body) - {column} if header or len(body) > 1 else set()
    skipped = remarks if column is None else {column, *remarks}
    lost = [np.array(_values(row, skipped), np.bool_) for row in body]

    packets = []
    if header:
        shift = len(body[0].cells) - len(header.cells)  # The names' column may have no heading.
        packets = [cell for c, cell in enumerate(header.cells, shift) if c not in skipped]
        _check_names([(header.line, name) for name in packets], "packet")
        if header.cells[0].lower().startswith("packet") and all(map(_RECEIVER.fullmatch, packets)):
            raise InputError(
                f"line {header.line}: receivers must be rows, not columns; transpose it"
            )
    notes = _note("as a title: line", [row.line for row in above if row is not header])
    notes += _note("for holding no 0 or 1: column", sorted(margin + c + 1 for c in remarks))
    return Table(lost, packets, receivers, notes)


def rows_of_digits(lines: Iterable[tuple[int, str]], ragged: bool) -> list[NDArray[np.bool_]]:
    """The values of numbered lines without names. A row of cells is never `ragged`."""
    rows: dict[int, NDArray[np.bool_]] = {}
    for number, line in lines:
        if digits := digits_of(line, f"line {number}"):
            rows[number] = np.frombuffer(digits.encode(), np.uint8) == ord("1")
            ragged = ragged and not re.search(r"[,;\t]", line.partition("#")[0].strip(" \t,;"))
    if not rows:
        raise InputError("the file is empty; a trace has a line of 0s and 1s per receiver")
    first, length = min(rows), len(rows[min(rows)])
    for number, row in rows.items():
        if not ragged and len(row) != length:
            raise InputError(f"line {number}: {len(row)} packets, but line {first} has {length}")
    return list(rows.values())


def _lines(text: str) -> Lines:
    """The lines that hold something, numbered. A break inside a quoted name does not end one."""
    lines, number = [], 1
    for line in _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n"):
        if _FILLED.search(line):
            lines.append((number, line.replace("\r", " ")))
        number += 1 + line.count("\r")
    return lines


def _delimited(lines: Lines) -> bool:
    """Whether most lines are in cells, so that a run of digits among them is a mistake."""
    spaced = sum(bool(re.match(r"[^#]{0,200}?[01][\s,;|]+[01]\b", line)) for _, line in lines)
    return 2 * spaced >= len(lines)


def _named_digits(lines: Lines) -> bool:
    """Whether the last lines each hold a name and then digits, as in "lab-1 00100"."""
    for line in (line for _, line in reversed(lines) if not line.lstrip().startswith("#")):
        if not ((name := _NAME.match(line)) and _DIGITS.match(line, name.end())):
            break
        if not re.fullmatch(r'(?i)["\s01.,e+-]*|true|false', name[1]):
            return True
    return False


def _trace(lines: Lines, named: bool, ragged: bool) -> Table:
    def is_title(line: str) -> bool:
        if named and re.search(r"[\s,;|\"][01]{2}|[01]{3}", line):
            return False
        digits = line.count("0") + line.count("1")
        return any(map(str.isalpha, line[:200])) and 2 * digits < len(line)

    lines = [
        entry
        for entry in lines
        if not entry[1].lstrip().startswith("#") or CELL_ERROR.match(entry[1])
    ]
    titles = list(itertools.takewhile(lambda entry: is_title(entry[1]), lines))
    body, names = lines[len(titles) :], []
    for index, (number, line) in enumerate(body if named else ()):
        name = _NAME.match(line)
        names.append((number, name[1].strip('": ') if name else ""))
        body[index] = (number, line[name.end() if name else 0 :])
    _check_names(names, "receiver")
    rows = rows_of_digits(body, ragged)
    if len(rows) < len(names):
        raise InputError("a receiver has a name but no losses; give it 0s and 1s or remove it")
    notes = _note("as a title: line", [number for number, _ in titles])
    return Table(rows, (), [name for _, name in names], notes)


def _note(what: str, numbers: list[int]) -> tuple[str, ...]:
    return (f"skipped {what} {', '.join(map(str, numbers[:10]))}",) if numbers else ()


def _is_comment(row: Row, delimiter: str) -> bool:
    first = row.cells[0]
    if not first.startswith("#") or (first == "#" and delimiter != SPACES and row.filled > 1):
        return False
    if CELL_ERROR.match(first):
        return False
    if first[1:2].isalnum() and 0 < len(row.cells) - 1 == row.value_count:
        raise InputError(
            f"line {row.line}: {first!r:.40} may be a name or a comment; "
            "rename the receiver, or put a space after # for a comment"
        )
    return True


def _ascending(cells: list[str]) -> bool:
    if not all(map(_WHOLE_NUMBER.fullmatch, cells)):
        return False
    return all(first < second for first, second in itertools.pairwise(map(float, cells)))


def _holds_values(row: Row) -> bool:
    """Half of its cells or more are values, and they are not the start of a numbering."""
    cells = row.cells
    if cells[0] and _ascending(cells):
        return row.value_count >= max(1, len(cells) - 1)
    if _CORNER.fullmatch(cells[0]) and _ascending(cells[1:]) and row.value_count < len(cells) - 1:
        return False
    return 2 * row.value_count >= row.filled


def _remarks(body: list[Row]) -> set[int]:
    """The columns that hold no 0 or 1 at all, not even as a run of digits."""
    columns = set(range(max(len(row.cells) for row in body)))
    for row in body:
        columns = {
            c
            for c in columns
            if c >= len(row.cells) or (row.values[c] is None and not _DIGITS.match(row.cells[c]))
        }
    return columns


def _widened(body: list[Row]) -> list[Row]:
    """Rows of one width. A row may end early only where the others hold remarks."""
    widths = {len(row.cells) for row in body}
    if len(widths) > 1 and not _remarks(body) >= set(range(min(widths), max(widths))):
        row = next(row for row in body if len(row.cells) != len(body[0].cells))
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells, "
            f"but line {body[0].line} has {len(body[0].cells)}"
        )
    return [row.padded(max(widths)) for row in body]


def _header(above: list[Row], body: list[Row], delimiter: str) -> Row | None:
    """The row of packet names. Any other row above the values must be a title."""
    width = len(body[0].cells)
    header = None
    if above:
        last = above[-1]
        named = body[0].values[0] is None or _numbered(body)
        if len(last.cells) == width or (len(last.cells) == width - 1 > 1 and named):
            header = last
        elif last.filled > 1 and delimiter != SPACES and " " not in last.cells[0]:
            raise InputError(
                f"line {last.line} has {len(last.cells)} cells, but line {body[0].line} has "
                f"{width}; give every named packet its values, or begin a title with #"
            )
    for row in above:
        numbering = row is header and _ascending(row.cells[1:])
        if row.value_count and len(row.cells) == width and not numbering:
            _values(row, {0} if body[0].values[0] is None else set())
    return header


def _numbered(body: list[Row]) -> bool:
    firsts = [row.cells[0] for row in body]
    return _ascending(firsts) and sum(row.values[0] is None for row in body) >= 2


def _name_column(header: Row | None, body: list[Row]) -> int | None:
    """Where the receivers' names are: first, or under a heading such as "receiver"."""
    if _names_come_first(header, body):
        return 0
    for column, heading in enumerate(header.cells if header else ()):
        if _CORNER.fullmatch(heading) and all(row.values[column] is None for row in body):
            return column
    return None


def _names_come_first(header: Row | None, body: list[Row]) -> bool:
    if len(body[0].cells) == 1:
        return False
    if header and (len(header.cells) < len(body[0].cells) or _CORNER.fullmatch(header.cells[0])):
        return True
    if all(row.values[0] is None for row in body):
        return _numbered(body) or bool(header) or not any(_is_number(row.cells[0]) for row in body)
    return _numbered(body)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d*[.,]?\d+|nan", cell, re.IGNORECASE))


def _values(row: Row, skipped: set[int]) -> list[bool | None]:
    values = [value for column, value in enumerate(row.values) if column not in skipped]
    if None in values:
        column = next(c for c, value in enumerate(row.values) if value is None and c not in skipped)
        found = f"{row.cells[column]!r:.40}" if row.cells[column] else "an empty cell"
        cause = f"line {row.line}, column {column + 1}: {found} is not 0 (arrived) or 1 (lost)"
        if _WHOLE_NUMBER.fullmatch(row.cells[column]) and (column == 0 or _ascending(row.cells)):
            cause += "; if numbers are meant as names, put a letter before them"
        raise InputError(cause)
    return values


def _check_names(names: Lines, kind: str) -> None:
    seen = set()
    for line, name in names:
        if not name:
            raise InputError(f"line {line}: a {kind} has no name; name all of them or none")
        if name in seen:
            raise InputError(f"line {line}: the {kind} name {name!r:.40} appears twice")
        if name.lower() in ("total", "totals", "sum"):
            raise InputError(f"line {line}: {name!r} looks like a sum, not a {kind}; remove it")
        seen.add(name)
