"""Bundles: windows that hold compressed frames and a table instead of plain stream bytes.

A frame is one or more extents of the stream, laid end to end and then compressed, left raw, or
left out because they are all zero. Each frame stands alone, so a receiver that holds its extents
can rebuild its bytes and use them to decode repairs. docs/protocol.md gives the format.
"""

import struct
import sys
import zlib
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.payload import Span

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_HEAD = struct.Struct("<BBH")  # Version, level, frames.
_FRAME = struct.Struct("<BHII")  # Method, extents, stored length, CRC-32.
_EXTENT = struct.Struct("<QI")  # Offset in the stream, length.
_VERSION = 1
TABLE_HEAD, TABLE_ROW = _HEAD.size, _FRAME.size + _EXTENT.size
"""A table takes at most the first, plus the second for each extent."""

_ZERO_RUN = 2**14
_FRAME_BYTES = 2**19
"""zstd gains little from more, and a receiver can reuse a frame only as a whole."""
_SAMPLES, _SAMPLE_BYTES = 8, 1024
_WORTHWHILE = 0.97

Part = tuple[Sequence[Span], memoryview]
"""The extents of one frame, and their bytes."""


class Method(IntEnum):
    RAW = 0
    ZSTD = 1
    ZEROS = 2


class Frame(NamedTuple):
    method: int
    extents: Sequence[Span]
    place: slice
    """Where its stored bytes lie in the window."""
    check: int

    @property
    def size(self) -> int:
        return sum(end - start for start, end in self.extents)


class Bundle:
    """Compresses parts at `level`, or not at all at 0. `cautious` tries a sample of each first."""

    def __init__(self, parts: Sequence[Part], level: int, *, cautious: bool) -> None:
        self._level, self._extents = level, [extents for extents, _ in parts]
        self.tried = self.tried_result = 0
        """The bytes that went through zstd, and what they came to."""
        self._compressor = compressor_for(level) if level else None
        self._frames = [self._store(data, cautious) for _, data in parts]
        self.stored = [len(stored) for _, stored in self._frames]
        """The length of each frame in the window."""
        self.table = _HEAD.size + sum(_FRAME.size + _EXTENT.size * len(e) for e in self._extents)

    def pays(self, plain: int) -> bool:
        """Whether it is enough shorter than `plain` bytes to be worth the receivers' work."""
        return sum(self.stored) + self.table < _WORTHWHILE * plain

    def encode(self) -> bytes:
        rows = [_HEAD.pack(_VERSION, self._level, len(self._frames))]
        for (method, stored), extents in zip(self._frames, self._extents, strict=True):
            rows.append(_FRAME.pack(method, len(extents), len(stored), zlib.crc32(stored)))
            rows += [_EXTENT.pack(start, end - start) for start, end in extents]
        return b"".join([*(stored for _, stored in self._frames), *rows])

    def _store(self, data: memoryview, cautious: bool) -> tuple[Method, bytes | memoryview]:
        if not (data[0] or data[-1] or np.frombuffer(data, np.uint8).max()):
            return Method.ZEROS, b""
        compressor, stride = self._compressor, len(data) // _SAMPLES
        if compressor is None:
            return Method.RAW, data
        if cautious and stride >= 4 * _SAMPLE_BYTES:
            sample = b"".join(data[n * stride :][:_SAMPLE_BYTES] for n in range(_SAMPLES))
            if len(_compress(compressor, sample)) > _WORTHWHILE * len(sample):
                return Method.RAW, data
        packed = _compress(compressor, data)
        self.tried += len(data)
        self.tried_result += min(len(data), len(packed))
        return (Method.ZSTD, packed) if len(packed) < len(data) else (Method.RAW, data)


def cut_into_parts(offset: int, data: memoryview) -> Iterator[Part]:
    """Cut the stream's bytes at `offset` into runs of zeros and frames of everything else."""
    count = len(data) // _ZERO_RUN
    blocks = np.frombuffer(data, np.uint64, count * _ZERO_RUN // 8).reshape(count, _ZERO_RUN // 8)
    zero = blocks[:, 0] == 0  # One word rules out nearly every block that has data.
    for block in np.flatnonzero(zero).tolist():
        zero[block] = not blocks[block].max()
    edges = (np.flatnonzero(np.diff(zero, prepend=False, append=False)) * _ZERO_RUN).tolist()
    for run, (start, end) in enumerate(zip([0, *edges], [*edges, len(data)], strict=True)):
        step = len(data) if run % 2 else _FRAME_BYTES
        for at in range(start, end, step):
            stop = min(at + step, end)
            yield [(offset + at, offset + stop)], data[at:stop]


def read_table(content: memoryview, table: int, most: int) -> tuple[int, list[Frame]]:
    """The level and frames in the last `table` bytes of a window, which are not trusted.

    The frames may stand for at most `most` bytes of the stream. Raises PeerError.
    """
    stored, frames, extent_count, total = 0, [], 0, 0
    at = len(content) - table
    try:
        version, level, count = _HEAD.unpack_from(content, at)
        if version != _VERSION or level > limits.MAX_LEVEL:
            raise _damaged("its version or its level is not known here")
        at += _HEAD.size
        for _ in range(count):
            method, extents, length, check = _FRAME.unpack_from(content, at)
            if (extent_count := extent_count + extents) > limits.MAX_EXTENTS:
                raise _damaged("it has too many extents")
            rows = (at + _FRAME.size + row * _EXTENT.size for row in range(extents))
            spans = [(a, a + n) for a, n in (_EXTENT.unpack_from(content, row) for row in rows)]
            frame = Frame(method, spans, slice(stored, stored + length), check)
            size = frame.size
            expected = {Method.RAW: size, Method.ZEROS: 0, Method.ZSTD: max(1, length)}
            if length != expected.get(method) or not spans or any(a == b for a, b in spans):
                raise _damaged("a frame does not fit its method")
            frames.append(frame)
            at += _FRAME.size + extents * _EXTENT.size
            stored, total = stored + length, total + size
    except struct.error:
        raise _damaged("its table is cut off") from None
    if not frames or at != len(content) or stored + table != len(content) or total > most:
        raise _damaged("its sizes do not add up")
    ordered = sorted(span for frame in frames for span in frame.extents)
    if any(before[1] > after[0] for before, after in pairwise(ordered)):
        raise _damaged("its extents overlap")
    return level, frames


def unpack(frame: Frame, content: memoryview) -> memoryview:
    """The bytes of a frame that is not all zero. It never takes more memory than `frame.size`."""
    stored, size = content[frame.place], frame.size
    if frame.method == Method.RAW:
        return stored
    window_log = zstd.DecompressionParameter.window_log_max
    decompressor = zstd.ZstdDecompressor(options={window_log: limits.MAX_ZSTD_WINDOW_LOG})
    try:
        data = decompressor.decompress(stored, size + 1)
        agrees = zstd.get_frame_info(stored).decompressed_size in (None, size)
    except zstd.ZstdError:
        raise _damaged("a frame does not decompress") from None
    if len(data) != size or not agrees or not decompressor.eof or decompressor.unused_data:
        raise _damaged("a frame does not have the size that it claims")
    return memoryview(data)


def rebuild(
    frame: Frame, data: memoryview, compressor: zstd.ZstdCompressor
) -> bytes | memoryview | None:
    """A frame's stored bytes, from our own copy of its extents. None if they come out otherwise."""
    stored = _compress(compressor, data) if frame.method == Method.ZSTD else data
    same = len(stored) == frame.place.stop - frame.place.start and zlib.crc32(stored) == frame.check
    return stored if same else None


def compressor_for(level: int) -> zstd.ZstdCompressor:
    return zstd.ZstdCompressor(level)


def _compress(compressor: zstd.ZstdCompressor, data: bytes | memoryview) -> bytes:
    return compressor.compress(data, zstd.ZstdCompressor.FLUSH_FRAME)


def _damaged(why: str) -> PeerError:
    return PeerError(f"the sender sent a damaged bundle: {why}")
