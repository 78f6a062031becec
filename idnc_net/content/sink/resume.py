"""The record of which stream bytes a stage holds.

It is only a hint: the protocol checks those bytes against the sender's digests. So it is never
synced, and whatever cannot be read is dropped. docs/files.md gives the format.
"""

import os
import struct
import zlib
from collections.abc import Iterable

from idnc_net.content.fs.directory import NEW_FILE, Directory
from idnc_net.content.fs.files import write_all
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import Spans

FILE = b"resume"
MAX_RECORDS = 2**16
_HEADER = b"IDNR\x01"
_SPAN = struct.Struct("<QQ")
_RECORD = struct.Struct("<QQI")
_MAX_BYTES = len(_HEADER) + MAX_RECORDS * _RECORD.size
_APPENDS_PER_REWRITE = MAX_RECORDS // 2


def encode(spans: Iterable[Span]) -> bytes:
    return _HEADER + b"".join(_record(*span) for span in spans)


def decode(data: bytes, size: int) -> Spans:
    """The spans before the first record that is torn, damaged or outside the stream."""
    if not data.startswith(_HEADER):
        return Spans()
    body = data[len(_HEADER) : _MAX_BYTES]
    spans = []
    for start, end, check in _RECORD.iter_unpack(body[: len(body) - len(body) % _RECORD.size]):
        if check != zlib.crc32(_SPAN.pack(start, end)) or not start < end <= size:
            break
        spans.append((start, end))
    return Spans.merging(spans)


def load(stage: Directory, size: int) -> Spans:
    """Return the spans that a stage holds of a stream of `size` bytes; empty if that is unknown."""
    try:
        with stage.opened(FILE) as descriptor:
            return decode(os.read(descriptor, _MAX_BYTES), size)
    except OSError:
        return Spans()


class Journal:
    """Keeps a stage's record. Call `add` for each window written; `spans` is all that it holds.

    It appends to the file, and now and then merges the records into a new one.
    """

    def __init__(self, stage: Directory, size: int) -> None:
        self.spans = load(stage, size)
        self._stage = stage
        self._appender: int | None = None
        self._appends_left = 0  # The old file may end in a torn record, so begin with a new one.

    def add(self, start: int, end: int) -> None:
        self.spans.add(start, end)
        if self._appends_left:
            self._appends_left -= 1
            if self._appender is None:
                self._appender = self._stage.open(FILE, os.O_WRONLY | os.O_APPEND)
            write_all(self._appender, _record(start, end))
            return
        self.close()
        draft = FILE + b".new"
        self._stage.remove(draft)
        with self._stage.opened(draft, NEW_FILE) as descriptor:
            write_all(descriptor, encode(self.spans))
        try:
            self._stage.move(draft, self._stage, FILE)
        except IsADirectoryError:
            self._stage.remove(FILE)
            self._stage.move(draft, self._stage, FILE)
        self._appends_left = _APPENDS_PER_REWRITE

    def close(self) -> None:
        """Let go of the file. A later `add` opens it again."""
        if self._appender is not None:
            os.close(self._appender)
        self._appender = None


def _record(start: int, end: int) -> bytes:
    return _RECORD.pack(start, end, zlib.crc32(_SPAN.pack(start, end)))
