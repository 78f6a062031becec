"""How a transfer is cut into windows and packets."""

import contextlib
import math
import mmap
from dataclasses import asdict, fields
from enum import IntEnum
from functools import cached_property

import numpy as np

from idnc_net.datagrams import Rows
from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Feature, Welcome
from idnc_net.records import dataclass

_MAPPED_FROM = 2**20
_SHORT_MANIFEST = 16_384
_FEWEST_LISTED = 8
"""Even a few receivers get lists this long, since more may join later."""
_MOST_WINDOWS_FOR_KINDS = 2**28
"""A packet's header has 32 bits for its window, in which the numbers of all kinds must fit."""


class WindowKind(IntEnum):
    """What a window holds. With E windows of manifest and stream, kind k starts at number k * E."""

    MANIFEST = -1
    PLAIN = 0
    PACKED = 1  # The bytes of a plain window, as a bundle.
    INDEX = 2  # The hashes of the blocks in a plain window.
    GATHERED = 3  # A bundle of extents from all over the stream.


@dataclass(frozen=True)
class Layout:
    """The manifest fills the first windows; the stream starts in a window of its own."""

    packet_size: int
    window: int
    in_flight: int
    storing: bool
    manifest: int
    size: int | None
    listed: int = codec.MAX_LISTED
    """The packets that a repair's list has room for."""

    @classmethod
    def from_welcome(cls, welcome: Welcome) -> "Layout":
        """The layout that a sender asks for. Raises PeerError if it is past a limit."""
        in_flight = welcome.window * welcome.in_flight
        for what, value, limit in (
            ("packets in a window", welcome.window, limits.MAX_WINDOW),
            ("windows in flight", welcome.in_flight, limits.MAX_WINDOWS_IN_FLIGHT),
            ("packets in flight", in_flight, limits.MAX_PACKETS_IN_FLIGHT),
            ("bytes of manifest", welcome.manifest, limits.MAX_MANIFEST_BYTES),
            ("bytes", welcome.size or 0, limits.MAX_STREAM_BYTES),
        ):
            if value > limit:
                raise PeerError(f"the sender asks for {value:,} {what}; the limit is {limit:,}")
        if welcome.packet_size % 8 or welcome.packet_size < limits.MIN_PACKET_SIZE:
            raise PeerError(f"the sender asks for packets of {welcome.packet_size} bytes")
        return cls(*(getattr(welcome, field.name) for field in fields(cls)))

    def welcome(self, join: int, member: int, required: Feature, uses: Feature) -> Welcome:
        """The message that tells this layout to a receiver."""
        return Welcome(join, member, features=int(required), uses=int(uses), **asdict(self))

    @cached_property
    def window_bytes(self) -> int:
        return self.packet_size * self.window

    @cached_property
    def manifest_windows(self) -> int:
        return -(-self.manifest // self.window_bytes)

    @cached_property
    def end(self) -> int:
        """The number of windows of manifest and stream."""
        if self.size is None:
            return ENDLESS
        return self.manifest_windows + -(-self.size // self.window_bytes)

    @property
    def starts_early(self) -> bool:
        """Whether preparing is so quick that an empty receiver takes the stream meanwhile."""
        return 0 < self.manifest <= min(self.window_bytes, _SHORT_MANIFEST)

    def packets_in(self, size: int) -> int:
        return -(-size // self.packet_size)

    @property
    def has_all_kinds(self) -> bool:
        """Whether there are numbers for other windows than the manifest's and plain ones."""
        return self.end < _MOST_WINDOWS_FOR_KINDS

    def kind(self, number: int) -> WindowKind:
        if number < self.manifest_windows:
            return WindowKind.MANIFEST
        return WindowKind(min(number // self.end, WindowKind.GATHERED))

    def numbers(self, kind: WindowKind) -> Span:
        """The range of window numbers of one kind."""
        end = self.end
        if kind is WindowKind.MANIFEST:
            return 0, self.manifest_windows
        if kind is WindowKind.GATHERED:
            return min(kind * end, ENDLESS), ENDLESS
        return kind * end + self.manifest_windows, (kind + 1) * end

    def all_windows(self, uses: int) -> Spans:
        """What a receiver that uses these features needs at the start."""
        need = Spans.between(0, self.end)
        for feature, kind in (Feature.INDEX, WindowKind.INDEX), (Feature.GAPS, WindowKind.GATHERED):
            if uses & feature and self.has_all_kinds:
                need.add(*self.numbers(kind))
        return need

    def rounded_up(self, need: Spans, most: int) -> tuple[int, ...]:
        """The bounds of a superset of `need`, with at most `most` ranges of each kind."""
        if len(need.bounds) <= 2 * most or not self.has_all_kinds:
            return need.covering(most)
        end, kinds = self.end, Spans()
        for span, ranges in ((0, end), most), ((end, 3 * end), most), ((3 * end, ENDLESS), 4):
            for part in Spans(need.part(*span).covering(ranges)):
                kinds.add(*part)
        return tuple(kinds.bounds)

    def packed(self, index: int) -> int:
        """The number under which a plain window is sent as a bundle. In a pipe it keeps its own."""
        return index if self.size is None else index + self.end

    def needed_as(self, number: int) -> int:
        """The number by which a need names a window: a packed one stands for its plain one."""
        end = self.end
        return number - end if end + self.manifest_windows <= number < 2 * end else number

    def span(self, number: int) -> Span | None:
        """The bytes of manifest or stream that a window is about; None where they are not fixed."""
        kind, size = self.kind(number), self.window_bytes
        if kind is WindowKind.MANIFEST:
            return number * size, min((number + 1) * size, self.manifest)
        if self.size is None or kind is WindowKind.GATHERED:
            return None
        return self.bytes_of(number % self.end, number % self.end + 1)

    def bytes_of(self, first: int, end: int) -> Span:
        """The stream bytes in a range of plain windows."""
        base, size = self.manifest_windows, self.window_bytes
        return (first - base) * size, min((end - base) * size, self.size or 0)

    def windows_within(self, start: int, end: int) -> Span:
        """The plain windows that lie wholly inside a range of the stream. It may be empty."""
        first, last = whole_units(start, end, self.window_bytes, self.size or 0)
        return self.manifest_windows + first, self.manifest_windows + last


def whole_units(start: int, end: int, unit: int, total: int) -> Span:
    """The units that a range covers wholly, where the unit that ends at `total` is short."""
    return -(-start // unit), -(-end // unit) if end == total else end // unit


def list_length_for(audience: int) -> int:
    """The room to leave for a repair's list. `packing` gives each receiver at most one place."""
    return max(_FEWEST_LISTED, min(audience + -audience % 4, codec.MAX_LISTED))


def packet_size_for(
    datagram: int, window: int, *, storing: bool, sealed: bool, listed: int = codec.MAX_LISTED
) -> int:
    """The largest packet that leaves room in a datagram for a repair's list and the seal."""
    trailer = -(-window // 8) if storing else 2 * listed
    room = datagram - codec.HEADER.size - trailer - (codec.SEAL_SIZE if sealed else 0)
    return room - room % 8


class BufferPool:
    """Window buffers, each with a spare row for the padding in repair lists.

    The one that was given back last is taken first, because fresh pages have to be cleared.
    """

    def __init__(self, layout: Layout, count: int) -> None:
        self._shape = (layout.window + 1, layout.packet_size)
        self._unmade = count
        self._free: list[Rows] = []

    def __bool__(self) -> bool:
        return bool(self._unmade or self._free)

    def make(self) -> Rows:
        """A buffer that is not the pool's. Pages cost nothing until they are written."""
        size = math.prod(self._shape)
        if size < _MAPPED_FROM:
            return np.empty(self._shape, np.uint8)
        # The C library would keep a freed buffer, so an idle daemon would stay as large as it was.
        pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
        with contextlib.suppress(AttributeError, OSError):  # Where there are no huge pages.
            pages.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(pages, np.uint8).reshape(self._shape)

    def take(self) -> Rows:
        if self._free:
            return self._free.pop()
        self._unmade -= 1
        return self.make()

    def give(self, rows: Rows) -> None:
        self._free.append(rows)
