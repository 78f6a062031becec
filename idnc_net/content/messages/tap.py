"""Turns one publisher's packets back into messages, each once, and names those that are missing."""

import time
from collections.abc import Callable

from idnc_net.content.messages.clock import PublisherClock
from idnc_net.content.messages.framing import Frame, decode_frame, merge_frames, read_stamp
from idnc_net.content.messages.items import OVERHEAD, Gap, GapReason, Mailbox, PackedMessages
from idnc_net.errors import PeerError, TransferError
from idnc_net.protocol.spans import Spans
from idnc_net.records import dataclass, field

HOLDING_BYTES = 64 * 2**20
"""For fragments and messages out of order. All the packets that may be in flight take less."""
_REMEMBERED = 1024
_CLOCK_JUMP = 0.25


@dataclass
class _Fragments:
    """Of one message. Its claimed size is compared, never allocated."""

    size: int
    pieces: dict[int, bytes] = field(default_factory=dict)
    received: int = 0

    @property
    def cost(self) -> int:
        return self.received + OVERHEAD * len(self.pieces)

    def join(self) -> bytes:
        ordered, position = sorted(self.pieces.items()), 0
        for offset, piece in ordered:
            if offset != position:
                raise PeerError("the fragments of a message overlap")
            position += len(piece)
        return b"".join([piece for _, piece in ordered])


class MessageTap:
    """The `Tap` for one publisher: it puts the messages of delivered packets in the mailbox.

    Get one from `Taps.open`. `floor` is where an earlier tap of the same stream stopped.
    """

    def __init__(
        self,
        mailbox: Mailbox,
        publisher: str,
        stream: str,
        *,
        ordered: bool,
        floor: int = 0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.floor = floor
        """Every message below this number is delivered or lies in a gap."""
        self.size = self.missing = 0
        self.closed = False
        self._clock, self._publisher_clock = clock, PublisherClock(_CLOCK_JUMP)
        self._mailbox = mailbox
        self._origin = publisher, stream
        self._ordered = ordered
        self._ahead = Spans()  # Whole messages past the floor.
        self._held: dict[int, PackedMessages] = {}
        self._fragments: dict[int, _Fragments] = {}
        self._cost = 0

    @property
    def congested(self) -> bool:
        return self._mailbox.congested

    @property
    def crowded(self) -> bool:
        return self._cost > HOLDING_BYTES // 2

    @property
    def delay(self) -> float:
        return self._publisher_clock.worst

    def begin(self, first: int) -> None:
        self._skip_to(first, "late")

    def deliver(self, packets: list[bytes]) -> None:
        frames = list(map(decode_frame, packets))
        if frames and (stamp := read_stamp(packets[0], frames[0])):
            self._publisher_clock.lateness(stamp.packed_at, self._clock())
        for frame in merge_frames(frames):
            self._take_frame(frame)
            self._check_bound()

    def settle(self, below: int) -> None:
        self._skip_to(below, "expired")

    def close(self) -> None:
        known = [*self._ahead.bounds[-1:], *(sequence + 1 for sequence in self._fragments)]
        self._skip_to(max(known, default=0), "lost")
        self.closed = True

    def _check_bound(self) -> None:
        if self._cost + OVERHEAD // 2 * len(self._ahead.bounds) > HOLDING_BYTES:
            raise PeerError(
                f"the publisher leaves more than {HOLDING_BYTES >> 20} MiB of messages "
                "unfinished or out of order"
            )

    def _take_frame(self, frame: Frame) -> None:
        sequence, before, after, lengths, data = frame
        if len(lengths) == 1 and (before or after):
            self._take_fragment(sequence, before, data, after)
            return
        if before:
            self._take_fragment(sequence, before, data[: lengths[0]], 0)
            sequence, lengths, data = sequence + 1, lengths[1:], data[lengths[0] :]
        if after:
            self._take_fragment(sequence + len(lengths) - 1, 0, data[-lengths[-1] :], after)
            lengths, data = lengths[:-1], data[: -lengths[-1]]
        self._take_whole(sequence, lengths, data)

    def _take_fragment(self, sequence: int, before: int, piece: bytes, after: int) -> None:
        if sequence < self.floor:
            return
        size = before + len(piece) + after
        fragments = self._fragments.get(sequence)
        if fragments is None:
            fragments = self._fragments[sequence] = _Fragments(size)
        if size != fragments.size or before in fragments.pieces:
            raise PeerError("the fragments of a message contradict each other")
        fragments.pieces[before] = piece
        fragments.received += len(piece)
        self._cost += len(piece) + OVERHEAD
        if fragments.received >= size:
            data = fragments.join()
            self._cost -= self._fragments.pop(sequence).cost
            self._take_whole(sequence, (size,), data)

    def _take_whole(self, start: int, lengths: tuple[int, ...], data: bytes) -> None:
        if (past := self.floor - start) > 0:
            start, lengths, data = self.floor, lengths[past:], data[sum(lengths[:past]) :]
        if not lengths:
            return
        packed, end = PackedMessages(start, lengths, data, *self._origin), start + len(lengths)
        if start == self.floor and not self._ahead:
            self.floor = end
            self._emit(packed)
            return
        if self._ahead.overlaps(start, end):
            raise PeerError("two messages have the same number")
        self._ahead.add(start, end)
        if self._ordered:
            self._held[start] = packed
            self._cost += packed.cost
        else:
            self._emit(packed)
        self._catch_up()

    def _catch_up(self) -> None:
        """Raise the floor over the messages that follow it without a hole."""
        if self.floor in self._ahead:
            end = self._ahead.bounds[1]
            while self._ordered and self.floor < end:
                packed = self._held.pop(self.floor)
                self._cost -= packed.cost
                self.floor += len(packed.lengths)
                self._emit(packed)
            self.floor = end
            self._ahead.remove(0, end)

    def _skip_to(self, below: int, reason: GapReason) -> None:
        if below <= self.floor:
            return
        while self.floor < below:
            end = min([below, *self._ahead.bounds[:1]])
            self._put(Gap(self.floor, end, reason, *self._origin))
            self.missing += 0 if reason == "late" else end - self.floor
            self.floor = end
            self._catch_up()
        for sequence in [sequence for sequence in self._fragments if sequence < self.floor]:
            self._cost -= self._fragments.pop(sequence).cost

    def _emit(self, packed: PackedMessages) -> None:
        self.size += len(packed.data)
        self._put(packed)

    def _put(self, entry: PackedMessages | Gap) -> None:
        self._mailbox.put(entry)


class Taps:
    """Opens a subscriber's taps, and remembers them so that rejoining a stream repeats nothing."""

    def __init__(
        self, mailbox: Mailbox, *, ordered: bool, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._mailbox, self._clock = mailbox, clock
        self._ordered = ordered
        self._taps: dict[str, MessageTap] = {}

    def open(self, stream: str, publisher: str) -> MessageTap:
        # Each stream may add its windows in flight, so their number must stop growing somewhere.
        if self._mailbox.cost > HOLDING_BYTES:
            raise TransferError("the reader is too far behind to take another publisher")
        earlier = self._taps.pop(stream, None)
        if len(self._taps) >= _REMEMBERED:
            del self._taps[next(key for key, tap in self._taps.items() if tap.closed)]
        tap = self._taps[stream] = self._make(stream, publisher, earlier.floor if earlier else 0)
        return tap

    def _make(self, stream: str, publisher: str, floor: int) -> MessageTap:
        return MessageTap(
            self._mailbox, publisher, stream, ordered=self._ordered, floor=floor, clock=self._clock
        )
