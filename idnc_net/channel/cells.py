"""Turns a file into text, and its lines into cells or digits."""

import csv
import functools
import re
from dataclasses import dataclass

from idnc_net.errors import InputError
from idnc_net.text import encoding_of, unix_lines

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # In order of preference, should two fit as well.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 20, 2000
_VALUE = re.compile(r"'?\+?(?:([01])(?:[.,]0*)?(?:e[+-]?0+)?|(true)|false)", re.IGNORECASE)
_IGNORED = re.compile(r'[\s,;"\ufeff\u200b\x1a]+')
_CELL = re.compile(r'[^\s,;"]+')
_EMPTY_CELL = re.compile(r'(?:^|[,;])[ "]*+[,;]|\t[ "]*+\t')
CELL_ERROR = re.compile(r'(?:^|[,;\t])"?(#(?:N/A|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!))')
_STRAY = re.compile(r"[^01]")
_PACKED = {
    b"PK\x03\x04": "a workbook or zip archive; save the sheet as CSV, or one array as .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_MARKDOWN = re.compile(r"^ *+(```\w*+|\|?+( *+:?-{3,}+:? *+\|?+)++) *+$", re.MULTILINE)
_WINDOWS_1252 = {  # By the stand-in that surrogateescape gives each byte.
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def decode(data: bytes) -> tuple[str, tuple[str, ...]]:
    """The text without Markdown's marks, and a note to show if a name in it is not ASCII."""
    for magic, kind in _PACKED.items():
        if data.startswith(magic):
            raise InputError(f"the file is {kind}")
    encoding = encoding_of(data)
    notes: tuple[str, ...] = ()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError("the file is not text, or is cut short; save it as UTF-8") from None
        # Values are ASCII in every code page, so a wrong guess can only garble names.
        text = data.decode(encoding, "surrogateescape").translate(_WINDOWS_1252)
        notes = ("names that are not UTF-8 were read as Windows-1252",)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a zero byte, so it is not text; "
            "save the file as CSV, JSON, .npy or DIMACS"
        )
    text = unix_lines(_INVISIBLE.sub("", text))
    return _MARKDOWN.sub("", text) if "```" in text or "---" in text else text, notes


def value_of(cell: str) -> bool | None:
    """Return whether the cell says lost (1, 1.0, TRUE), or None if it holds no value."""
    match = _VALUE.fullmatch(cell)
    return None if match is None else match[1] == "1" or match[2] is not None


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @functools.cached_property
    def values(self) -> list[bool | None]:
        known = {cell: value_of(cell) for cell in set(self.cells)}
        return [known[cell] for cell in self.cells]

    @property
    def value_count(self) -> int:
        return len(self.cells) - self.values.count(None)

    def padded(self, width: int) -> "Row":
        missing = width - len(self.cells)
        return Row(self.line, self.cells + [""] * missing) if missing else self

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def choose_delimiter(lines: list[str]) -> str:
    """Return the delimiter that yields the most values and the least else, below any titles."""
    sample = [line[:_SAMPLE_CHARACTERS] for line in lines if not line.lstrip().startswith("#")]
    sample = sample[-_SAMPLE_LINES:]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [Row(0, split(line, delimiter, 0)) for line in sample]
        return sum(row.value_count for row in rows), sum(row.filled > 1 for row in rows)

    return max(_DELIMITERS, key=score)


def split(line: str, delimiter: str, number: int) -> list[str]:
    """The trimmed cells, without the empty ones at the end."""
    if delimiter == SPACES:
        line = " ".join(line.split())
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def digits_of(line: str, place: str) -> str:
    """A 0 or 1 for each packet of a line that holds only values and perhaps a comment."""
    if "#" in line and (error := CELL_ERROR.search(line)):
        raise InputError(f"{place}: {error[1]} is a spreadsheet's error, not 0 or 1")
    text = line.partition("#")[0].rstrip(" \t,;").strip()
    if "," in text and (";" in text or "\t" in text):
        raise InputError(f"{place}: its commas may be decimal marks; write plain 0 and 1")
    digits = _IGNORED.sub("", text)
    if digits and digits != text and _EMPTY_CELL.search(text):
        raise InputError(f"{place}: an empty cell is not 0 (arrived) or 1 (lost)")
    if _STRAY.search(digits):
        digits = _IGNORED.sub("", _CELL.sub(_as_digit, text))
    if stray := _STRAY.search(digits):
        raise InputError(
            f"{place}: found {stray[0]!r} for packet {stray.start() + 1}; "
            "a trace holds only 0 (arrived) and 1 (lost), and comments begin with #"
        )
    return digits


def _as_digit(cell: re.Match[str]) -> str:
    value = value_of(cell[0])
    return cell[0] if value is None else str(int(value))
