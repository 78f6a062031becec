"""Plurals, tables and the rows of a progress display, for the offline commands too."""

from collections.abc import Sequence
from typing import NamedTuple


class Row(NamedTuple):
    """One progress bar."""

    label: str
    share: float | None
    """How much is done, or None if the end is not known."""
    detail: str
    alert: bool = False


def count(number: int, noun: str) -> str:
    """The number with its noun, in the plural if need be."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def columns(rows: Sequence[Sequence[str]], align: str, gap: int = 2) -> list[str]:
    """A table. `align` has a `<` or a `>` for each column."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return [
        (" " * gap)
        .join(f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True))
        .rstrip()
        for row in rows
    ]
