"""The manifest, bundles and the block index, from docs/protocol.md alone, for `page_receiver`."""

import itertools
import os
import struct
import sys
import zlib
from typing import NamedTuple

from blake3 import blake3

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK = 16_384


def number(data: bytes) -> int:
    return int.from_bytes(data, "little")


class Entry(NamedTuple):
    kind: int
    path: tuple[str, ...]
    target: str | None
    start: int
    end: int


def read_manifest(manifest: bytes) -> tuple[list[Entry], list[tuple[int, int]]]:
    """The entries, and the holes as ranges of the stream."""
    assert manifest[:5] == b"IDNM\1"
    body, columns = zlib.decompress(manifest[5:]), {}
    while body:
        end = 8 + number(body[4:8])
        columns[body[:4]], body = body[8:end], body[end:]
    names, entries, path, at = map(os.fsdecode, columns[b"name"].split(b"\0")), [], (), 0
    depths = struct.iter_unpack("<H", columns[b"dpth"])
    sizes = struct.iter_unpack("<Q", columns[b"size"])
    for kind, (depth,), (size,) in zip(columns[b"kind"], depths, sizes, strict=True):
        path = (*path[:depth], next(names))
        entries.append(Entry(kind, path, next(names) if kind == 2 else None, at, at := at + size))
    holes = struct.iter_unpack("<3Q", columns.get(b"hole", b""))
    return entries, [(entries[n].start + start, entries[n].start + end) for n, start, end in holes]


class Frame(NamedTuple):
    method: int
    extents: list[tuple[int, int]]
    start: int
    end: int
    crc: int
    level: int

    def unpack(self, bundle: bytes) -> bytes:
        stored, size = bundle[self.start : self.end], sum(b - a for a, b in self.extents)
        assert zlib.crc32(stored) == self.crc
        data = zstd.decompress(stored) if self.method == 1 else stored or bytes(size)
        assert len(data) == size
        return data

    def rebuild(self, data: bytes) -> bytes | None:
        stored = zstd.compress(data, self.level) if self.method == 1 else data
        same = (len(stored), zlib.crc32(stored)) == (self.end - self.start, self.crc)
        return stored if same else None


def read_table(table: bytes) -> list[Frame]:
    version, level, count = struct.unpack_from("<BBH", table)
    frames, at, stored = [], 4, 0
    for _ in range(count):
        method, extents, length, crc = struct.unpack_from("<BHII", table, at)
        rows = struct.iter_unpack("<QI", table[at + 11 : (at := at + 11 + 12 * extents)])
        spans = [(offset, offset + size) for offset, size in rows]
        frames.append(Frame(method, spans, stored, stored := stored + length, crc, level))
    assert (version, at) == (1, len(table))
    return frames


def cut_blocks(entries: list[Entry], start: int, end: int) -> list[tuple[int, int]]:
    cuts = {at for entry in entries for at in range(entry.start, entry.end, BLOCK)}
    return list(itertools.pairwise([start, *sorted(at for at in cuts if start < at < end), end]))


def _words(data: bytes):
    return (number(data[at : at + 8]) for at in range(0, len(data), 8))


def _weak(total: int) -> bytes:
    return struct.pack("<I", total * 0x9E3779B97F4A7C15 % 2**64 >> 32)


def hashes(block: bytes) -> bytes:
    """A block's 20 bytes in an index, or none if it is all zero."""
    return _weak(sum(_words(block))) + blake3(block).digest()[:16] if any(block) else b""


def write_index(blocks: list[bytes]) -> bytes:
    bitmap = sum(any(block) << n for n, block in enumerate(blocks))
    return b"\1" + bitmap.to_bytes(-(-len(blocks) // 8), "little") + b"".join(map(hashes, blocks))


def read_index(index: bytes, count: int) -> list[bytes]:
    if index == b"\0":
        return []
    first = 1 + -(-count // 8)
    bitmap, rest = number(index[1:first]), (index[at : at + 20] for at in range(first, 2**32, 20))
    assert (index[0], len(index)) == (1, first + 20 * bitmap.bit_count())
    return [next(rest) if bitmap >> n & 1 else b"" for n in range(count)]


def search(file: bytes, wanted: set[bytes]) -> dict[bytes, bytes]:
    """The whole blocks with these hashes that lie at any position in the file."""
    weak, found = {each[:4] for each in wanted}, {}
    for shift in range(8):
        sums = [0, *itertools.accumulate(_words(file[shift:]))]
        for word, (before, after) in enumerate(zip(sums, sums[BLOCK // 8 :], strict=False)):
            if _weak(after - before) in weak:
                block = file[shift + 8 * word :][:BLOCK]
                found[hashes(block)] = block
    return found
