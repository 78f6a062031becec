"""How a transfer is cut into windows and packets."""

import contextlib
import math
import mmap
from collections import deque
from dataclasses import asdict, dataclass, fields

import numpy as np

from idnc_net.datagrams import Rows
from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Feature, Welcome

_MAPPED_FROM = 2**20


@dataclass(frozen=True, slots=True)
class Layout:
    """The manifest fills the first windows; the stream starts in a window of its own."""

    packet_size: int
    window: int
    in_flight: int
    storing: bool
    manifest: int
    size: int | None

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

    def welcome(self, join: int, member: int, features: Feature) -> Welcome:
        """The message that tells this layout to a receiver."""
        return Welcome(join, member, features=int(features), **asdict(self))

    @property
    def window_bytes(self) -> int:
        return self.packet_size * self.window

    @property
    def manifest_windows(self) -> int:
        return -(-self.manifest // self.window_bytes)

    @property
    def end(self) -> int:
        """The number of windows."""
        if self.size is None:
            return ENDLESS
        return self.manifest_windows + -(-self.size // self.window_bytes)

    def packets_in(self, size: int) -> int:
        return -(-size // self.packet_size)

    def span(self, window: int) -> Span | None:
        """A window's bytes in the manifest or the stream; None where windows vary in length."""
        total = self.manifest
        if window >= self.manifest_windows:
            if self.size is None:
                return None
            window, total = window - self.manifest_windows, self.size
        return window * self.window_bytes, min((window + 1) * self.window_bytes, total)


def packet_size_for(datagram: int, window: int, *, storing: bool, sealed: bool) -> int:
    """The largest packet that leaves room in a datagram for a repair's list and the seal."""
    trailer = -(-window // 8) if storing else 2 * codec.MAX_LISTED
    room = datagram - codec.HEADER.size - trailer - (codec.SEAL_SIZE if sealed else 0)
    return room - room % 8


class BufferPool:
    """Window buffers, each with a spare row for the padding in repair lists.

    They are used in turn, so a long transfer touches no more memory than one of a few windows.
    """

    def __init__(self, layout: Layout, count: int) -> None:
        self._shape = (layout.window + 1, layout.packet_size)
        self._unmade = count
        self._free: deque[Rows] = deque()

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
        if self._unmade:
            self._unmade -= 1
            return self.make()
        return self._free.popleft()

    def give(self, rows: Rows) -> None:
        self._free.append(rows)
