"""The block index: the hashes by which a receiver finds the sender's data in its own files.

A block is 16 KiB of a file, counted from the file's start, or what there is of that in the file
and in one window. Each has a strong hash that confirms it, and a weak one that can be computed at
every position of a file at once, to find it where it has moved. docs/protocol.md gives the format.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from idnc_net.errors import PeerError

BLOCK = 2**14
WEAK_BYTES, STRONG_BYTES = 4, 16
ENTRY_BYTES = WEAK_BYTES + STRONG_BYTES
ZERO = b""
"""The entry of a block that is all zero."""
_NONE, _VERSION = b"\0", b"\1"
_ZEROS = bytes(BLOCK)
_MIX = 0x9E3779B97F4A7C15


def cut(pieces: Iterable[tuple[int, int, slice]]) -> list[slice]:
    """The blocks in the `pieces` of a manifest, as places in the same range."""
    blocks: list[slice] = []
    for _, start, place in pieces:
        inner = range(place.start + BLOCK - start % BLOCK, place.stop, BLOCK)
        blocks += map(slice, [place.start, *inner], [*inner, place.stop])
    return blocks


def entries_of(data: memoryview, blocks: Sequence[slice]) -> list[bytes]:
    """The weak and strong hash of each of these adjoining blocks, or `ZERO`."""
    entries = []
    for length, alike in groupby(blocks, lambda block: block.stop - block.start):
        run = list(alike)
        if length == BLOCK:  # One pass over whole blocks is much faster.
            words = np.frombuffer(data[run[0].start : run[-1].stop], "<u8").reshape(len(run), -1)
            totals = words.sum(axis=1).tolist()
        else:
            totals = [_sum_of_words(data[block]) for block in run]
        for block, total in zip(run, totals, strict=True):
            content = data[block]
            if total or content.tobytes() != _ZEROS[: len(content)]:
                entries.append(_mixed(total).to_bytes(WEAK_BYTES, "little") + strong_hash(content))
            else:
                entries.append(ZERO)
    return entries


def strong_hash(block: bytes | memoryview) -> bytes:
    return blake3(block).digest(STRONG_BYTES)


def weak_hash(block: bytes | memoryview) -> int:
    return _mixed(_sum_of_words(block))


def weak_hashes(data: bytes) -> NDArray[np.int64]:
    """The weak hash of a whole block at each of the first BLOCK positions, padded with zeros."""
    words = BLOCK // 8
    padded = data.ljust(2 * BLOCK + 8, b"\0")
    # Row r, column c is the word at byte 8 * r + c, so each column sums one of eight alignments.
    table = np.ndarray((2 * words, 8), "<u8", padded, strides=(8, 1))
    sums = np.zeros((2 * words + 1, 8), np.uint64)
    np.cumsum(table, axis=0, out=sums[1:])
    totals = (sums[words:-1] - sums[:words]).reshape(-1)
    totals *= np.uint64(_MIX)
    totals >>= np.uint64(32)
    return totals.view(np.int64)


def encode(entries: Sequence[bytes], most: int) -> bytes:
    """The index for these entries, or one that says nothing if that would be over `most` bytes."""
    has_data = np.packbits([entry != ZERO for entry in entries], bitorder="little")
    index = b"".join([_VERSION, has_data.tobytes(), *entries])
    return index if len(index) <= most else _NONE


def decode(index: bytes, count: int) -> list[bytes]:
    """The entries of an untrusted index for `count` blocks, or none if it says nothing."""
    if index == _NONE:
        return []
    first = len(_VERSION) + -(-count // 8)
    if not index.startswith(_VERSION) or len(index) < first:
        raise PeerError("the sender's block index is cut off, or has a version not known here")
    has_data = np.unpackbits(np.frombuffer(index[1:first], np.uint8), bitorder="little")
    if has_data[count:].any() or len(index) != first + ENTRY_BYTES * int(has_data.sum()):
        raise PeerError("the sender's block index does not fit the blocks that it is about")
    starts = iter(range(first, len(index), ENTRY_BYTES))
    flags = has_data[:count].tolist()
    return [index[(at := next(starts)) : at + ENTRY_BYTES] if flag else ZERO for flag in flags]


def _sum_of_words(block: bytes | memoryview) -> int:
    whole = len(block) // 8
    words = int(np.add.reduce(np.frombuffer(block, "<u8", whole)))
    return (words + int.from_bytes(block[8 * whole :], "little")) % 2**64


def _mixed(total: int) -> int:
    return total * _MIX % 2**64 >> 32
