"""One window at the sender: its packets, who lacks it, and the round that it is in.

A window is loaded (or grows, for messages), is sent once, and then alternates between asking and
sending repairs until nobody lacks it:

    FILLING -> SENDING -> ASKING -> PLANNING -> SENDING -> ASKING -> ...
"""

from collections import deque
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from idnc_net.coding.encoder import CodingSet
from idnc_net.datagrams import Rows
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Question

_GATHERED_ROWS = 512  # Bounds the temporary copy behind one burst of repairs.


class Phase(Enum):
    FILLING = auto()
    SENDING = auto()
    ASKING = auto()
    PLANNING = auto()


@dataclass(eq=False, slots=True)
class SentWindow:
    index: int
    rows: Rows
    """A packet a row, zero past its length; the last row is all zero."""
    pooled: bool
    pending: set[int]
    """The members that it stays open for."""
    sizes: wire.Indices
    phase: Phase = Phase.FILLING
    count: int = 0
    size: int = 0
    digest: bytes = b""
    cursor: int = 0
    """The next packet of the uncoded pass."""
    repairs: deque[CodingSet] = field(default_factory=deque)
    asked: int | None = None
    """The first poll of this round; answers to earlier ones are out of date."""
    retries: int = 0
    waiting: set[int] = field(default_factory=set)
    wants: dict[int, tuple[int, int]] = field(default_factory=dict)
    """This round's reports: each member's Wants and need."""
    first_want_at: float = 0.0
    busy: set[int] = field(default_factory=set)
    unmeasured: set[int] = field(default_factory=set)
    """Members that saw the whole first pass and have not said what they lost."""
    fresh: bool = False
    """It was never sent before."""
    stuck: float = 0.0
    """Seconds for which it has been waiting to be read or planned."""
    first_losses: dict[int, int] = field(default_factory=dict)

    @property
    def question(self) -> Question:
        return Question(self.index, self.count, self.size, self.digest)

    def filled(self, size: int, digest: bytes) -> None:
        """The first `size` bytes of the rows were written in one piece."""
        packet_size = self.rows.shape[1]
        self.size, self.digest, self.count = size, digest, -(-size // packet_size)
        self.sizes[: self.count] = packet_size
        self.sizes[self.count - 1] = last = size - (self.count - 1) * packet_size
        self.rows[self.count - 1, last:] = 0

    def append(self, packet: bytes) -> None:
        self.rows[self.count].data[:] = packet.ljust(self.rows.shape[1], b"\0")
        self.sizes[self.count] = len(packet)
        self.size += len(packet)
        self.count += 1

    def take_data(self, transfer: int, most: int) -> Rows:
        """The next datagrams of the uncoded pass, as many as are equally long."""
        first = self.cursor
        sizes = self.sizes[first : min(first + most, self.count)]
        self.cursor += _alike(sizes)
        payloads = self.rows[first : self.cursor, : sizes[0]]
        return wire.data_datagrams(transfer, self.index, first, payloads)

    def take_repairs(self, transfer: int, most: int, *, bitmap: bool) -> Rows:
        """The next planned repairs, as many as are equally long."""
        chosen = [self.repairs.popleft() for _ in range(min(most, len(self.repairs)))]
        padding = len(self.rows) - 1
        sets = wire.pad_sets(chosen, padding)
        sizes = self.sizes[sets].max(axis=1)
        count = _alike(sizes)
        self.repairs.extendleft(reversed(chosen[count:]))
        sets, words = sets[:count], self.rows.view(np.uint64)
        coded = np.zeros((count, words.shape[1]), np.uint64)
        step = max(1, _GATHERED_ROWS // count)
        for column in range(0, sets.shape[1], step):
            coded ^= np.bitwise_xor.reduce(words.take(sets[:, column : column + step].T, axis=0))
        payloads = coded.view(np.uint8)[:, : sizes[0]]
        return wire.repair_datagrams(
            transfer, self.index, sets, payloads, padding=padding, bitmap=bitmap
        )


def _alike(sizes: wire.Indices) -> int:
    """How many at the start are equal."""
    return int((sizes != sizes[0]).argmax()) or len(sizes)
