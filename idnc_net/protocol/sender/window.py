"""One window at the sender: its packets, who lacks it, and the round that it is in.

A window is loaded (or grows, for messages), is sent once, and then alternates between asking and
sending repairs until nobody lacks it:

    FILLING -> SENDING -> ASKING -> PLANNING -> SENDING -> ASKING -> ...
"""

from collections import deque
from collections.abc import Sequence, Set
from enum import Enum, auto

import numpy as np

from idnc_net.coding.draws import DrawnSet
from idnc_net.coding.encoder import CodingSet
from idnc_net.datagrams import Rows
from idnc_net.protocol.layout import WindowKind
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Question, Vouch
from idnc_net.records import dataclass, field

_GATHERED_ROWS = 512  # Bounds the temporary copy behind one burst of repairs.
_SAMPLE_SLACK = 3


class Phase(Enum):
    FILLING = auto()
    SENDING = auto()
    ASKING = auto()
    PLANNING = auto()


@dataclass(eq=False)
class SentWindow:
    """A supply fills it with `filled` or `append`; `OpenWindows` takes it through its rounds."""

    index: int
    """The number by which the members' needs name it."""
    number: int
    """The number under which it is sent. It differs if a plain window is sent as a bundle."""
    rows: Rows
    """A packet a row, zero past its length; the last row is all zero."""
    kind: WindowKind
    pending: set[int]
    """The members that it stays open for."""
    sizes: codec.Indices
    elsewhere: Set[int] = frozenset()
    """The members that get their windows by unicast, and so take no part in its rounds."""
    original: "SentWindow | None" = None
    """The window whose packets it shares, if it is one member's view of that."""
    phase: Phase = Phase.FILLING
    count: int = 0
    size: int = 0
    digest: bytes = b""
    voucher: bytes = b""
    """The signature of its question, if the transfer is signed."""
    vouched: int = 0
    """In a signed stream of messages: the packets whose hashes have been sent."""
    vouches: Sequence[Vouch] = ()
    """At a relay: those that have come for it. The first `passed_on` have been sent."""
    passed_on: int = 0
    order: list[int] | None = None
    """At a relay: its packets as they arrived, which is how the uncoded pass sends them."""
    published: list[float] = field(default_factory=list)
    """For messages: when those of each packet were published, at the earliest."""
    grown_at: float = 0.0
    background: bool = False
    """It comes from a publisher's history, so it is sent when no new data waits."""
    table: int = 0
    """The length of the table at its end, if it is a bundle."""
    payload: int = 0
    """The bytes of the stream or the messages that it stands for."""
    cursor: int = 0
    """The next packet of the uncoded pass."""
    offered_from: int = 0
    """The packet from which its supply had it sent uncoded."""
    skipped: int = 0
    """The uncoded pass left out this many packets at the start, since members may hold them."""
    first_round_is_shared: bool = False
    """Its first repairs wait until all members have found what they hold, so that they combine."""
    table_rounds: int = 0
    owed: dict[int, int] = field(default_factory=dict)
    """What each member wanted in that round. What it wants afterwards shows its loss."""
    repairs: deque[CodingSet] = field(default_factory=deque)
    asked: int | None = None
    """The first poll of this round; answers to earlier ones are out of date."""
    last_asked: int = -1
    """The latest poll that named it. A poll has room for only some, so they take turns."""
    retries: int = 0
    waiting: set[int] = field(default_factory=set)
    """The members whose reports this round still awaits."""
    sample: set[int] | None = None
    """In a crowd: the few that this round asks first. If they lack nothing, it is `called`."""
    called: bool = False
    """A poll of this round has asked whoever still lacks it to say so."""
    nacks: dict[int, tuple[int, int]] = field(default_factory=dict)
    """This round's NACKs: each member's wanted packets, as a bit mask, and its deficit."""
    first_nack_at: float = 0.0
    busy: set[int] = field(default_factory=set)
    """Members that last answered that they are still working on it."""
    repaired: set[int] = field(default_factory=set)
    """Members for which repairs have been planned."""
    unmeasured: set[int] = field(default_factory=set)
    """Members that saw the whole first pass and have not said what they lost."""
    fresh: bool = False
    """It was never sent before."""
    first_losses: dict[int, int] = field(default_factory=dict)

    @property
    def buffer(self) -> memoryview:
        """Its packets as one run of bytes."""
        return self.rows[:-1].reshape(-1).data

    @property
    def table_starts(self) -> int:
        """The first packet that holds some of the table, or `count` if there is none."""
        return (self.size - self.table) // self.rows.shape[1] if self.table else self.count

    @property
    def question(self) -> Question:
        return Question(self.number, self.count, self.size, self.digest)

    @property
    def audience(self) -> set[int]:
        """Those of the pending members that its rounds are for. Do not change the result."""
        return self.pending - self.elsewhere if self.elsewhere else self.pending

    @property
    def only_elsewhere(self) -> bool:
        """Whether it is open for unicast members alone, so that multicasting it is of no use."""
        return bool(self.elsewhere) and self.pending <= self.elsewhere

    def view_for(self, member: Member) -> "SentWindow":
        """A window with the same packets and rounds of its own. Fill it with `follow`."""
        pending = {member.number}
        view = SentWindow(self.index, self.number, self.rows, self.kind, pending, self.sizes)
        view.background = self.background
        view.original, view.vouches, view.order = self, self.vouches, self.order
        if self.kind is WindowKind.PLAIN and not member.partial:
            view.unmeasured = {member.number}
        return view

    def follow(self, original: "SentWindow") -> None:
        """Take on what the original holds by now."""
        self.number, self.count, self.size = original.number, original.count, original.size
        self.digest, self.table, self.payload = original.digest, original.table, original.payload
        self.voucher = original.voucher

    def fill(self, content: bytes, digest: bytes, table: int = 0) -> None:
        self.buffer[: len(content)], self.table = content, table
        self.filled(len(content), digest)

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
        self.size = self.payload = self.size + len(packet)
        self.count += 1

    def resume_sending(self) -> None:
        """Send what is unsent or planned. Once that is out, a new round begins with a poll."""
        self.phase = Phase.SENDING
        if not self.repairs and self.cursor == self.count:
            self.phase, self.asked, self.retries = Phase.ASKING, None, 0

    def begin_round(self, poll: int, quiet: set[int], sample: set[int] | None) -> None:
        """Await the reports of the sample, or else of all who lack the window."""
        self.asked, self.sample = poll, sample
        self.waiting = (self.audience if sample is None else sample) - quiet
        if sample is not None:
            self.unmeasured &= sample

    @property
    def answered(self) -> bool:
        """Whether this round has the reports that it awaits. A sample need not be complete."""
        return len(self.waiting) <= (0 if self.sample is None else _SAMPLE_SLACK)

    @property
    def may_be_called(self) -> bool:
        """Whether the sample has it, and nobody else has yet said that they lack it."""
        asking = self.phase is Phase.ASKING and self.asked is not None
        return asking and self.sample is not None and self.answered and not self.nacks

    def ask(self, poll: int) -> Question:
        """The question about this window in the poll of that number."""
        self.last_asked = poll
        self.retries += poll != self.asked
        return self.question

    def awaits(self, member: int, poll: int | None) -> bool:
        """Whether a NACK in answer to that poll belongs to the present round."""
        asking = self.phase is Phase.ASKING and member in self.pending
        return asking and self.asked is not None and poll is not None and poll >= self.asked

    def take_nack(self, member: int, mask: int, deficit: int, now: float) -> None:
        """An empty mask means that the member is busy with the window."""
        self.waiting.discard(member)
        if mask:
            if not self.nacks:
                self.first_nack_at = now
            self.nacks[member] = mask, deficit
            self.busy.discard(member)
        else:
            self.nacks.pop(member, None)
            self.busy.add(member)

    def end_round(self) -> list[tuple[int, tuple[int, int]]]:
        """Stop waiting for reports, and return the NACKs by member."""
        nacks = sorted(self.nacks.items())
        self.repaired.update(self.nacks)
        self.phase, self.nacks, self.waiting = Phase.PLANNING, {}, set()
        self.called = False
        return nacks

    def forget(self, member: int) -> None:
        self.pending.discard(member)
        self.leave_rounds(member)

    def leave_rounds(self, member: int) -> None:
        for members in (self.waiting, self.busy, self.repaired, self.unmeasured):
            members.discard(member)
        self.nacks.pop(member, None)

    def take(self, transfer: int, most: int, each: int, *, bitmap: bool) -> Rows:
        """Up to `most` planned repairs if there are any, or else packets, `each` to a datagram."""
        if self.repairs:
            rows = self._take_repairs(transfer, most, bitmap=bitmap)
        else:
            rows = self._take_data(transfer, most, each)
        if self.phase is Phase.SENDING:
            self.resume_sending()
        return rows

    def _take_data(self, transfer: int, most: int, each: int) -> Rows:
        """The next datagrams of the uncoded pass, as many as are equally long."""
        first, end = self.cursor, min(self.cursor + most, self.count)
        if self.order is not None:
            packets = np.array(self.order[first:end], np.intp)
            packets = packets[: _alike(self.sizes[packets])]
            self.cursor += len(packets)
            payloads = self.rows[packets, : self.sizes[packets[0]]]
            return codec.data_datagrams(transfer, self.number, packets, payloads)
        sizes = self.sizes[first:end]
        count = _alike(sizes)
        if 1 < each <= count:  # So many are alike only if they are whole.
            self.cursor += count - count % each
            payloads = self.rows[first : self.cursor].reshape(count // each, -1)
            packets = np.arange(first, self.cursor, each)
            return codec.data_datagrams(transfer, self.number, packets, payloads)
        self.cursor += count
        payloads = self.rows[first : self.cursor, : sizes[0]]
        return codec.data_datagrams(transfer, self.number, first, payloads)

    def _take_repairs(self, transfer: int, most: int, *, bitmap: bool) -> Rows:
        """The next planned repairs, as many as are equally long."""
        chosen = [self.repairs.popleft() for _ in range(min(most, len(self.repairs)))]
        padding = len(self.rows) - 1
        sets = codec.pad_sets(chosen, padding)
        sizes = self.sizes[sets].max(axis=1)
        count = _alike(sizes)
        self.repairs.extendleft(reversed(chosen[count:]))
        sets, words = sets[:count], self.rows.view(np.uint64)
        coded = np.zeros((count, words.shape[1]), np.uint64)
        step = max(1, _GATHERED_ROWS // count)
        for column in range(0, sets.shape[1], step):
            coded ^= np.bitwise_xor.reduce(words.take(sets[:, column : column + step].T, axis=0))
        payloads = coded.view(np.uint8)[:, : sizes[0]]
        if draws := [each.draw for each in chosen[:count] if isinstance(each, DrawnSet)]:
            return codec.parity_datagrams(transfer, self.number, draws, payloads)
        return codec.repair_datagrams(
            transfer, self.number, sets, payloads, padding=padding, bitmap=bitmap
        )


def _alike(sizes: codec.Indices) -> int:
    """How many at the start are equal."""
    return int((sizes != sizes[0]).argmax()) or len(sizes)
