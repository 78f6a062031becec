"""Marks a parameter or a field as part of the command line: `Annotated[int, Flag(...)]`.

The marks are plain data, so any layer can define its options. `cli/loader.py` reads them.
"""

from collections.abc import Callable
from typing import NamedTuple


class Flag(NamedTuple):
    """An option such as `--max-size`, which is named after its parameter or field.

    The annotated type says how its text is read: a `bool` is a switch, a `Literal` is a choice, a
    `Sequence` or `Iterable` may be repeated, and an `int` is a whole number. The rest is text.
    """

    help: str
    value: str = ""
    """What the help calls the value. A `time`, `rate` or `size` has a unit; a `file` is a Path."""
    name: str | None = None
    """The spelling without dashes, if it is not the parameter's name."""
    section: str = "Options"
    parse: Callable[[str], object] | None = None
    """Reads the text, or the default, in place of the type's rule. It may raise InputError."""
    min: int | None = None
    max: int | None = None
    """Only the command line applies these two. An option of the API has a check of its own."""


class Argument(NamedTuple):
    """A positional argument of a command."""

    name: str
    help: str
