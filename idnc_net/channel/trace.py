"""Loss traces as text: a line per receiver, a character per packet, 1 for lost."""

import contextlib
import os
import stat
import struct
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from idnc_net.channel.cells import decode
from idnc_net.channel.table import Table, parse_table, rows_of_digits
from idnc_net.errors import InputError, TransferError
from idnc_net.text import encoding_of, read_file, unix_lines

MAX_TRACE_BYTES = 256 * 2**20
"""The largest trace file that is read."""

_ENTRY = struct.Struct("<QQI")
_CHUNK = 2**20


def read_trace(path: str | os.PathLike[str], *, ragged: bool = False) -> Table:
    """Read a trace or a table. Lines that are only replayed may be `ragged`: unequal in length."""
    data = read_file(path, MAX_TRACE_BYTES + 1, "the trace")
    try:
        if len(data) > MAX_TRACE_BYTES:
            raise InputError(f"the file is past the limit of {MAX_TRACE_BYTES >> 20} MiB")
        return parse_trace(data, ragged=ragged)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def parse_trace(data: bytes, *, ragged: bool = False) -> Table:
    """A file of nothing but 0 and 1 has no names, however its digits are grouped."""
    text = unix_lines(data.decode(encoding_of(data), "replace"))
    with contextlib.suppress(InputError):
        return Table(rows_of_digits(enumerate(text.split("\n"), 1), ragged))
    return parse_table(decode(data)[0], ragged=ragged)


class TraceWriter:
    """Turns the losses of one window after another into a trace file, in flat memory.

    A column is the same packet on every line. Where a receiver did not report, because it came
    late or left early, its own recorded losses are repeated, which keeps its loss rate. A window
    that nobody reported on is left out.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(os.path.realpath(path))
        try:
            with suppress(FileNotFoundError):  # From Python 3.14, `exists` hides other errors.
                if not stat.S_ISREG(self._path.stat().st_mode):
                    raise InputError(f"cannot record to {os.fspath(path)!r}: not a regular file")
            self._spool = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot record to {os.fspath(path)!r}: {error.strerror}") from None
        self._packets = 0
        self._recorded: dict[int, int] = {}
        self._error: OSError | None = None

    def add(self, packets: int, losses: Iterable[tuple[int, int]]) -> None:
        """Append a window: (receiver number, mask) pairs, bit k set if packet k was lost.

        A full disk must not end the transfer, so write errors wait for `close`.
        """
        masks = dict(losses)
        if not masks or not packets or self._error:
            return
        try:
            for receiver, mask in masks.items():
                bits = (mask & ((1 << packets) - 1)).to_bytes((packets + 7) // 8, "little")
                self._spool.write(_ENTRY.pack(receiver, self._packets, packets) + bits)
                self._recorded[receiver] = self._recorded.get(receiver, 0) + packets
        except OSError as error:
            self._error = error
        self._packets += packets

    def close(self) -> bool:
        """Give the trace its name. If nothing was recorded, write nothing and return False."""
        if self._spool.closed:
            return bool(self._recorded)
        partial = self._path.with_name(f".idnc-trace-{os.urandom(6).hex()}")
        try:
            with self._spool:
                if self._error:
                    raise self._error
                if not self._recorded:
                    return False
                with open(partial, "x+b") as file:
                    self._write(file)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, self._path)
        except OSError as error:
            raise TransferError(f"cannot record to {self._path}: {error.strerror}") from None
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
        return True

    def _write(self, file: IO[bytes]) -> None:
        starts = {r: row * (self._packets + 1) for row, r in enumerate(sorted(self._recorded))}
        self._spool.seek(0)
        while header := self._spool.read(_ENTRY.size):
            receiver, offset, packets = _ENTRY.unpack(header)
            bits = np.frombuffer(self._spool.read((packets + 7) // 8), np.uint8)
            file.seek(starts[receiver] + offset)
            file.write((np.unpackbits(bits, count=packets, bitorder="little") + 48).tobytes())
        for receiver, start in starts.items():
            file.seek(start + self._packets)
            file.write(b"\n")
            if self._recorded[receiver] < self._packets:
                self._fill_gaps(file, start)

    def _fill_gaps(self, file: IO[bytes], start: int) -> None:
        """What was never written reads as zero bytes."""
        sample = b""
        for _, chunk in self._chunks(file, start):
            sample += chunk[chunk != 0].tobytes()
            if len(sample) >= _CHUNK:
                break
        for offset, chunk in self._chunks(file, start):
            filler = np.resize(np.frombuffer(sample, np.uint8), len(chunk))
            file.seek(offset)
            file.write(np.where(chunk == 0, filler, chunk).tobytes())

    def _chunks(self, file: IO[bytes], start: int) -> Iterator[tuple[int, NDArray[np.uint8]]]:
        end = start + self._packets
        for offset in range(start, end, _CHUNK):
            file.seek(offset)
            yield offset, np.frombuffer(file.read(min(_CHUNK, end - offset)), np.uint8)
