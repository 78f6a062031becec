"""Result files: checked before the work starts, and replaced only once they are whole."""

import contextlib
import csv
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from idnc_net.errors import IdncError, InputError

_FORMULA_STARTS = ("=", "+", "-", "@")


def check_writable(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a directory")
        if path.is_block_device():
            raise InputError(f"will not write {path}: it is a disk")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: Permission denied")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_not_an_input(output: Path | None, inputs: Iterable[str | Path | None]) -> None:
    """Refuse to write over a file that the same command reads, under any of its names."""
    for source in filter(None, inputs):
        with contextlib.suppress(OSError):
            if output is not None and output.is_file() and output.samefile(source):
                raise InputError(f"writing {output} would destroy the input {source}; name another")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` if all goes well."""
    try:
        if _is_stream(path):
            yield path
            return
        final = path.resolve()
        with tempfile.TemporaryDirectory(prefix=".idnc-", dir=final.parent) as directory:
            yield (partial := Path(directory, path.name))
            os.replace(partial, final)
    except OSError as error:
        raise IdncError(f"cannot write {path}: {error.strerror}") from None


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    with replacing(path) as partial, open(partial, "a", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows([_as_text(value) for value in row.values()] for row in rows)


def _as_text(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value[:1].isspace()
    ):
        return "'" + value
    return value


def _is_stream(path: Path) -> bool:
    """A device or pipe, or our own output as in /dev/stdout. These are added to, not replaced."""
    with contextlib.suppress(OSError):
        if any(os.path.samestat(path.stat(), os.fstat(own)) for own in (1, 2)):
            return True
    return path.exists() and not path.is_file()
