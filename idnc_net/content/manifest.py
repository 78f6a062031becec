"""The list of what a transfer holds, and every rule that makes it safe to act on.

Entries come in depth-first order, each with its depth and one name, never a path. So nothing can
lie under a link or a file, and nothing can be absolute. They are kept as columns, which take about
50 bytes an entry and compress well. docs/protocol.md gives the format.
"""

import struct
import sys
import zlib
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from itertools import islice, pairwise

from idnc_net.content.fs.names import means_staging, show
from idnc_net.errors import PeerError
from idnc_net.protocol.limits import MAX_MANIFEST_BYTES, MAX_STREAM_BYTES
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import Spans
from idnc_net.records import dataclass, field

MAX_ENTRIES = 2_000_000
MAX_DEPTH = 256
MAX_NAME = 1023
MAX_PATH = 4095
"""Bytes in a path below the destination, and in a link's target."""
MAX_INFLATED = 128 * 2**20
MAX_SECTIONS = 32
MAX_HOLES = 2**17
DIGEST_BYTES = 32
MODE_BITS = 0o1777
"""Permissions and the sticky bit; never setuid or setgid."""
TOP = -1
"""The parent of the entries at depth 0."""

_MAGIC = b"IDNM"
_VERSION = 1
_SECTION = struct.Struct("<4sI")


class Kind(IntEnum):
    """What an entry of a manifest is."""

    FILE = 0
    DIRECTORY = 1
    LINK = 2
    IMAGE = 3
    """A block device's bytes. Its time says nothing about them."""
    PIPE = 4
    """Bytes of unknown length; the only entry of its manifest."""


class ManifestError(PeerError):
    """A manifest is damaged, unsafe or past a limit."""


@dataclass
class Columns:
    """A manifest's entries, unchecked. A sender calls `add` for each in order, then `encode`."""

    kinds: bytearray = field(default_factory=bytearray)
    depths: "array[int]" = field(default_factory=lambda: array("H"))
    modes: "array[int]" = field(default_factory=lambda: array("H"))
    times: "array[int]" = field(default_factory=lambda: array("q"))
    sizes: "array[int]" = field(default_factory=lambda: array("Q"))
    names: bytearray = field(default_factory=bytearray)
    digests: bytearray = field(default_factory=bytearray)
    """Empty, or a digest for every entry."""
    picked: "array[int]" = field(default_factory=lambda: array("I"))
    """In ascending order, the files that are compared by content although `digests` is empty."""
    picked_digests: bytearray = field(default_factory=bytearray)
    holes: "array[int]" = field(default_factory=lambda: array("Q"))
    """For each hole, in order: its file's index, and where it starts and ends in that file."""
    skipped: "array[int]" = field(default_factory=lambda: array("Q"))
    """The start and end of each run of bytes that does not matter, if the one entry is an image."""
    extras: dict[bytes, bytes] = field(default_factory=dict)
    """The sections that other modules read and write, by tag. A receiver can do without them."""

    def add(
        self,
        kind: Kind,
        depth: int,
        name: bytes,
        *,
        mode: int = 0,
        time: int = 0,
        size: int = 0,
        target: bytes = b"",
        holes: Iterable[Span] = (),
    ) -> None:
        if holes:
            self.add_holes(len(self.kinds), holes)
        self.kinds.append(kind)
        self.depths.append(depth)
        self.modes.append(mode)
        self.times.append(max(-(2**63), min(time, 2**63 - 1)))
        self.sizes.append(size)
        self.names += name + b"\0" + target + b"\0" if kind == Kind.LINK else name + b"\0"

    def add_holes(self, index: int, holes: Iterable[Span]) -> None:
        for hole in islice(holes, MAX_HOLES - len(self.holes) // 3):  # The rest are sent as zeros.
            self.holes.extend((index, *hole))

    def encode(self) -> bytes:
        """Raises ManifestError. If the extras would make it too large, it goes without them."""
        sections = {
            b"kind": self.kinds,
            b"dpth": little_endian(self.depths),
            b"mode": little_endian(self.modes),
            b"time": little_endian(self.times),
            b"size": little_endian(self.sizes),
            b"name": self.names,
            b"hash": self.digests,
        }
        if self.picked or self.picked_digests:
            sections |= {b"pick": little_endian(self.picked), b"phsh": self.picked_digests}
        if self.holes:
            sections[b"hole"] = little_endian(self.holes)
        if self.skipped:
            sections[b"skip"] = little_endian(self.skipped)
        if encoded := _deflated({**sections, **self.extras}) or _deflated(sections):
            return encoded
        raise _too_large()


class Manifest:
    """A list of entries that is safe to act on. The constructor raises ManifestError otherwise.

    An entry is named by its index. The stream is the content of all entries, one after another.
    """

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.kinds, self.times, self.sizes = columns.kinds, columns.times, columns.sizes
        self.parents = array("i")
        self.offsets = array("Q", [0])
        """Where each entry starts in the stream, and then where the stream ends."""
        self._name_starts = array("I", [0])
        self._check_lengths()
        self._check_entries()
        self.skipped = self._checked_skipped()
        """The stream bytes that the sender's map calls unused. They are never verified."""
        self.holes = self._checked_holes()
        """The stream bytes that need not be sent: those in holes of files, and skipped ones."""
        if self.skipped:
            self.holes = Spans.merging([*self.holes, *self.skipped])

    @classmethod
    def decode(cls, data: bytes, size: int | None) -> "Manifest":
        """Read an untrusted manifest that is said to describe a stream of `size` bytes."""
        sections = _read_sections(data)
        try:
            columns = Columns(
                sections.pop(b"kind"),
                read_numbers("H", sections.pop(b"dpth")),
                read_numbers("H", sections.pop(b"mode")),
                read_numbers("q", sections.pop(b"time")),
                read_numbers("Q", sections.pop(b"size")),
                sections.pop(b"name"),
                sections.pop(b"hash", bytearray()),
                read_numbers("I", sections.pop(b"pick", bytearray())),
                sections.pop(b"phsh", bytearray()),
                read_numbers("Q", sections.pop(b"hole", bytearray())),
                read_numbers("Q", sections.pop(b"skip", bytearray())),
            )
        except (KeyError, ValueError):
            raise damaged("a column is missing or cut off") from None
        columns.extras = {tag: bytes(section) for tag, section in sections.items()}
        manifest = cls(columns)
        if manifest.size != size:
            raise damaged("its sizes do not add up to the transfer's")
        return manifest

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def size(self) -> int | None:
        return None if self.kinds[:1] == bytes([Kind.PIPE]) else self.offsets[-1]

    def name(self, index: int) -> bytes:
        start, names = self._name_starts[index], self.columns.names
        return bytes(names[start : names.index(0, start)])

    def target(self, index: int) -> bytes:
        start = self._name_starts[index] + len(self.name(index)) + 1
        return bytes(self.columns.names[start : self._name_starts[index + 1] - 1])

    def names_of(self, rows: range) -> slice:
        """Where a run of entries lies in `columns.names`."""
        return slice(self._name_starts[rows.start], self._name_starts[rows.stop])

    def below(self, index: int) -> range:
        """The entries in a directory, at any depth."""
        depth, rest = self.columns.depths[index], range(index + 1, len(self))
        inside = bisect_left(rest, True, key=lambda at: self.lineage(at)[depth:][:1] != [index])
        return rest[:inside]

    def mode(self, index: int) -> int:
        return self.columns.modes[index] & MODE_BITS

    def digest(self, index: int) -> bytes:
        """Return the entry's hash; empty unless the sender wants it compared by content."""
        digests, picked = self.columns.digests, self.columns.picked
        place = bisect_left(picked, index)
        if place < len(picked) and picked[place] == index:
            digests, index = self.columns.picked_digests, place
        return bytes(digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES])

    def holes_of(self, index: int) -> list[Span]:
        """A file's holes, counted from its own start."""
        base = self.offsets[index]
        return [(a - base, b - base) for a, b in self.holes.within(base, self.offsets[index + 1])]

    def is_sparse(self, index: int) -> bool:
        size, base = self.sizes[index], self.offsets[index]
        return size > 0 and self.holes.overlaps(base, base + size)

    def lineage(self, index: int) -> list[int]:
        """The entries on the way from the top to this one, itself included."""
        chain = []
        while index != TOP:
            chain.append(index)
            index = self.parents[index]
        return chain[::-1]

    def path(self, index: int) -> bytes:
        return b"/".join(map(self.name, self.lineage(index)))

    def paths(self) -> Iterator[bytes]:
        """The path of every entry, in order."""
        names: list[bytes] = []
        for index, depth in enumerate(self.columns.depths):
            names[depth:] = [self.name(index)]
            yield b"/".join(names)

    def find(self, path: bytes) -> int | None:
        """The entry that has this path, if any."""
        index = bisect_left(
            range(len(self)), path.split(b"/"), key=lambda at: self.path(at).split(b"/")
        )
        return index if index < len(self) and self.path(index) == path else None

    def top_names(self) -> list[bytes]:
        return [self.name(index) for index, parent in enumerate(self.parents) if parent == TOP]

    def pieces(self, start: int, end: int) -> Iterator[tuple[int, int, slice]]:
        """Cut a range of the stream by file: (entry, offset in the file, place in the range)."""
        if self.size is None:
            yield 0, start, slice(0, end - start)
            return
        at = start
        while at < end:
            index = bisect_right(self.offsets, at) - 1
            stop = min(end, self.offsets[index + 1])
            yield index, at - self.offsets[index], slice(at - start, stop - start)
            at = stop

    def _checked_skipped(self) -> Spans:
        if bounds := self.columns.skipped:
            if len(self) != 1 or self.kinds[0] != Kind.IMAGE:
                raise damaged("it skips bytes of something that is not a single image")
            if len(bounds) % 2 or len(bounds) > 2 * MAX_HOLES:
                raise damaged("its skipped runs are cut off, or too many")
            if bounds[-1] > self.sizes[0] or any(a >= b for a, b in pairwise(bounds)):
                raise damaged("a skipped run is out of order, or lies outside the image")
        return Spans(bounds)

    def _checked_holes(self) -> Spans:
        numbers, holes, reached = self.columns.holes, Spans(), 0
        if len(numbers) % 3 or len(numbers) > 3 * MAX_HOLES:
            raise damaged("its holes are cut off, or too many")
        for index, start, end in zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True):
            inside = index < len(self) and start < end <= self.sizes[index]
            if not inside or self.offsets[index] + start < reached:
                raise damaged("a hole is out of order, or lies outside its file")
            holes.add(self.offsets[index] + start, reached := self.offsets[index] + end)
        return holes

    def _check_lengths(self) -> None:
        columns, count = self.columns, len(self)
        if count > MAX_ENTRIES:
            raise too_many_entries()
        if any(len(c) != count for c in (columns.depths, columns.modes, self.times, self.sizes)):
            raise damaged("its columns differ in length")
        if len(columns.digests) not in (0, count * DIGEST_BYTES):
            raise damaged("its digests are cut off")
        if len(columns.picked_digests) != len(columns.picked) * DIGEST_BYTES:
            raise damaged("its digests are cut off")
        if any(a >= b for a, b in pairwise(columns.picked)) or any(
            index >= count or self.kinds[index] != Kind.FILE for index in columns.picked
        ):
            raise damaged("its digests are out of order, or for something that is not a file")
        if max(self.kinds, default=0) > max(Kind):
            raise ManifestError("the manifest has an unknown kind of entry; upgrade this receiver")
        if Kind.PIPE in self.kinds and count > 1:
            raise damaged("a pipe is not its only entry")

    def _check_entries(self) -> None:
        names, at, offset = self.columns.names, 0, 0
        # For each open directory: its index, the length of its path, and its latest child.
        parents, lengths, latest = [TOP], [-1], [bytearray()]
        directory, link, pipe = Kind.DIRECTORY, Kind.LINK, Kind.PIPE
        rows = zip(self.kinds, self.columns.depths, self.sizes, strict=True)
        for index, (kind, depth, size) in enumerate(rows):
            end = names.find(0, at, at + MAX_NAME + 1)
            if end < 0:
                raise ManifestError(f"a name is cut off or longer than {MAX_NAME} bytes")
            name, at = names[at:end], end + 1
            if depth >= len(parents):
                raise _unsafe(name, "it lies under something that is not a directory")
            if name in b".." or 0x2F in name:  # The first: "", "." or "..".
                raise _unsafe(name, "a name must be one plain part of a path")
            if depth == 0 and means_staging(bytes(name)):
                raise _unsafe(name, "that name is kept for unfinished work")
            if name <= latest[depth]:
                raise _unsafe(name, "it is listed twice or out of order")
            length = lengths[depth] + 1 + len(name)
            if depth >= MAX_DEPTH or length > MAX_PATH:
                path = bytearray(self.path(parents[depth]) + b"/" + name)
                if length > MAX_PATH:
                    raise _unsafe(path, f"its path is longer than {MAX_PATH} bytes")
                raise _unsafe(path, f"it lies more than {MAX_DEPTH} levels deep")
            if size and kind in (directory, link, pipe):
                raise _unsafe(name, "only a file has a size")
            offset += size
            if offset > MAX_STREAM_BYTES:
                raise _unsafe(name, f"the transfer is larger than {MAX_STREAM_BYTES >> 60} EiB")
            if kind == link:
                end = names.find(0, at, at + MAX_PATH + 1)
                if end <= at:
                    raise _unsafe(name, f"a link's target must have 1 to {MAX_PATH} bytes")
                at = end + 1
            self.parents.append(parents[depth])
            self.offsets.append(offset)
            self._name_starts.append(at)
            latest[depth] = name
            if depth + 1 < len(parents):
                del parents[depth + 1 :], lengths[depth + 1 :], latest[depth + 1 :]
            if kind == directory:
                parents.append(index)
                lengths.append(length)
                latest.append(bytearray())
        if at != len(names):
            raise damaged("it has more names than entries")


def pair_up(old: Manifest, new: Manifest) -> Iterator[tuple[bytes, int | None, int | None]]:
    """Yield every path of either manifest, with its index in each, or None where it is absent."""
    olds = enumerate(old.paths())
    before, earlier = next(olds, (None, b""))
    for after, path in enumerate(new.paths()):
        while before is not None and earlier != path and earlier.split(b"/") < path.split(b"/"):
            yield earlier, before, None
            before, earlier = next(olds, (None, b""))
        if earlier == path:
            yield path, before, after
            before, earlier = next(olds, (None, b""))
        else:
            yield path, None, after
    if before is not None:
        yield earlier, before, None
    yield from ((path, index, None) for index, path in olds)


def _deflated(sections: Mapping[bytes, object]) -> bytes | None:
    """The manifest that has these sections; None if it is past a limit."""
    bodies = {tag: memoryview(column) for tag, column in sections.items()}  # type: ignore[arg-type]
    if sum(body.nbytes for body in bodies.values()) > MAX_INFLATED:
        return None
    deflater, parts = zlib.compressobj(3), [_MAGIC, bytes([_VERSION])]
    for tag, body in bodies.items():
        parts += [deflater.compress(_SECTION.pack(tag, body.nbytes)), deflater.compress(body)]
    encoded = b"".join([*parts, deflater.flush()])
    return encoded if len(encoded) <= MAX_MANIFEST_BYTES else None


def _read_sections(data: bytes) -> dict[bytes, bytearray]:
    if len(data) > MAX_MANIFEST_BYTES:
        raise _too_large()
    if len(data) <= len(_MAGIC) or not data.startswith(_MAGIC):
        raise damaged("it does not begin like one")
    if (version := data[len(_MAGIC)]) != _VERSION:
        raise ManifestError(
            f"the manifest has version {version} and this receiver reads {_VERSION}; upgrade it"
        )
    inflater = _Inflater(memoryview(data)[len(_MAGIC) + 1 :])
    sections: dict[bytes, bytearray] = {}
    room = MAX_INFLATED
    while head := inflater.read(_SECTION.size):
        if len(head) < _SECTION.size:
            raise damaged("it is cut off")
        tag, length = _SECTION.unpack(head)
        if tag in sections or len(sections) == MAX_SECTIONS:
            raise damaged("it has a section twice, or too many")
        if tag == b"kind" and length > MAX_ENTRIES:
            raise too_many_entries()
        room -= length
        if room < 0:
            raise _too_large()
        sections[tag] = inflater.read(length)
        if len(sections[tag]) < length:
            raise damaged("it is cut off")
    return sections


class _Inflater:
    """Inflates no more than is asked for, and allocates only for bytes that really come."""

    def __init__(self, data: memoryview) -> None:
        self._rest = data
        self._zlib = zlib.decompressobj()

    def read(self, count: int) -> bytearray:
        out = bytearray()
        while len(out) < count and not self._zlib.eof:
            fed: bytes | memoryview = self._zlib.unconsumed_tail
            if not fed:
                fed, self._rest = self._rest[: 2**16], self._rest[2**16 :]
            try:
                piece = self._zlib.decompress(fed, min(count - len(out), 2**20))
            except zlib.error:
                raise damaged("it does not inflate") from None
            if not (piece or fed or self._zlib.eof):
                raise damaged("it is cut off")
            out += piece
        return out


def little_endian(column: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        column = column[:]
        column.byteswap()
    return column


def read_numbers(typecode: str, data: bytes | bytearray) -> "array[int]":
    if len(data) > 8 * MAX_ENTRIES:
        raise too_many_entries()
    return little_endian(array(typecode, data))


def too_many_entries() -> ManifestError:
    return ManifestError(f"a transfer holds at most {MAX_ENTRIES:,} entries; send it in parts")


def _too_large() -> ManifestError:
    return ManifestError(
        f"the list of files is over {MAX_INFLATED >> 20} MiB, or {MAX_MANIFEST_BYTES >> 20} MiB "
        "compressed; send it in parts"
    )


def damaged(why: str) -> ManifestError:
    return ManifestError(f"the manifest is damaged: {why}")


def _unsafe(name: bytearray, why: str) -> ManifestError:
    return ManifestError(f"refused '{show(bytes(name))}': {why}")
