"""Spreads a sender's datagrams over time, and counts them."""

from collections import deque
from enum import Enum, auto
from typing import TYPE_CHECKING

from idnc_net.datagrams import Address, Rows, Transmit
from idnc_net.protocol.congestion.controller import RateController
from idnc_net.protocol.congestion.sample import CATCH_UP_SECONDS
from idnc_net.protocol.events import PacketCounts
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.polling import Mark
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Call, Vouch
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import ControlMessage
from idnc_net.records import dataclass, field

if TYPE_CHECKING:
    from idnc_net.protocol.signing.signer import Signer

_BURST_SECONDS = 0.004
_BURST_DATAGRAMS = (4, 176)
_RATE_TICKS = 25


class Hold(Enum):
    """Why nothing is being sent: there is nothing, the rate forbids it, or the socket is full."""

    IDLE = auto()
    PACED = auto()
    BLOCKED = auto()


class Pacer:
    """Says when the next burst may leave, and adds up the time that each `Hold` has lasted."""

    def __init__(self, now: float) -> None:
        self.release = now
        """When the next burst may leave."""
        self.catch_up = CATCH_UP_SECONDS
        """The most time that is made up after waking late."""
        self.paced_seconds = 0.0
        self.blocked_seconds = 0.0
        self.idle_seconds = 0.0
        self.hold = Hold.IDLE
        self._since = now

    def burst(self, rate: float, datagram_bits: int, now: float) -> int:
        """A sender that gets the processor rarely sends what is overdue in one go."""
        least, most = _BURST_DATAGRAMS
        seconds = max(_BURST_SECONDS, min(now - self.release, self._credit))
        return max(least, min(most, int(rate * seconds / datagram_bits)))

    def spend(self, bits: int, rate: float, now: float) -> None:
        self.note(self.hold, now)
        self.release = max(self.release, now - self._credit) + bits / rate

    @property
    def _credit(self) -> float:
        return self.catch_up if self.hold is Hold.PACED else 0.0

    def note(self, hold: Hold, now: float) -> None:
        """From now on this is why nothing is sent."""
        elapsed, self._since = now - self._since, now
        if self.hold is Hold.PACED:
            # Time lost beyond making up was the processor's doing, not the rate's.
            lost = max(0.0, now - self.release - self.catch_up)
            self.paced_seconds += max(0.0, elapsed - lost)
        elif self.hold is Hold.BLOCKED:
            self.blocked_seconds += elapsed
        else:
            self.idle_seconds += elapsed
        self.hold = hold


@dataclass
class _Totals:
    """What all the transmitters of a sender have sent."""

    wire_bytes: int = 0
    counts: dict[str, int] = field(default_factory=lambda: {"data": 0, "repair": 0, "control": 0})


class Transmitter:
    """Everything that a sender sends goes through one of these, so that a rate counts all of it.

    A sender's first one sends to the group, and makes the others `beside` it.
    """

    def __init__(
        self,
        transfer: int,
        outbox: Outbox,
        controller: RateController,
        endpoint: Endpoint,
        *,
        now: float,
        signer: "Signer | None" = None,
    ) -> None:
        self.transfer = transfer
        self.signer = signer
        self.outbox = outbox
        self.controller = controller
        self.endpoint = endpoint
        self.pacer = Pacer(now)
        self.blocked = False
        """The socket is full."""
        self._member: Member | None = None
        self._overhead = codec.frame_overhead(ipv6=endpoint.ipv6)
        self._totals = _Totals()
        self._bytes = self._to_all_count = 0
        self._history: deque[tuple[float, int]] = deque(maxlen=_RATE_TICKS)

    def beside(self, member: Member | None, cap: float | None, now: float) -> "Transmitter":
        """Another transmitter with a rate of its own, for which "all" means only `member`."""
        controller = RateController(cap, follow_slowest=True)
        other = Transmitter(self.transfer, self.outbox, controller, self.endpoint, now=now)
        other.signer, other._member, other._totals = self.signer, member, self._totals
        return other

    @property
    def direct(self) -> bool:
        """Whether it sends to one member."""
        return self._member is not None

    @property
    def destination(self) -> str:
        return "the group" if self._member is None else self._member.name

    @property
    def counts(self) -> PacketCounts:
        """Of the whole sender, as are `wire_bytes` and `recent_rate`."""
        return PacketCounts(**self._totals.counts)

    @property
    def wire_bytes(self) -> int:
        return self._totals.wire_bytes

    def mark(self, now: float) -> Mark:
        self.pacer.note(self.pacer.hold, now)
        paced, blocked = self.pacer.paced_seconds, self.pacer.blocked_seconds
        return Mark(now, 8 * self._bytes, self._to_all_count, paced, blocked)

    def idle_seconds(self, now: float) -> float:
        self.pacer.note(self.pacer.hold, now)
        return self.pacer.idle_seconds

    def recent_rate(self, now: float) -> float:
        """Bits a second over the last few calls."""
        self._history.append((now, self.wire_bytes))
        since, sent = self._history[0]
        return 8 * (self.wire_bytes - sent) / (now - since) if now > since else 0.0

    def burst(self, packet_size: int, now: float) -> int:
        """How many data or repair datagrams to send in one go."""
        bits = 8 * (packet_size + codec.HEADER.size + self._overhead)
        self.pacer.catch_up = self.controller.catch_up
        return self.pacer.burst(self.controller.rate, bits, now)

    def tell(self, message: ControlMessage, to: Address, now: float) -> None:
        """Send a control message to one peer. It does not wait for the pacer; data waits longer."""
        self._queue("control", self.outbox.frame(self.transfer, message), to, now)

    def tell_all(self, message: ControlMessage, now: float) -> int:
        """Send a control message to the group, and return the bits that it took."""
        return self._to_all("control", self.outbox.frame(self.transfer, message), now)

    def send_call(self, call: Call, label: int, to: Address, now: float) -> None:
        """Send a call with `label` in place of the transfer's id."""
        self._queue("control", self.outbox.frame(label, call), to, now)

    def send_vouch(self, vouch: Vouch, now: float) -> None:
        """Receivers leave these out of their readings, since released ones do not know them."""
        self.tell_all(vouch, now)
        self._to_all_count -= 1

    def send_packets(self, rows: Rows, packet_size: int, now: float) -> None:
        kind = "data" if rows[0, 3] == codec.Kind.DATA else "repair"
        if kind == "data" and (each := (rows.shape[1] - codec.HEADER.size) // packet_size) > 1:
            self._totals.counts[kind] += len(rows) * (each - 1)  # These count packets.
        self._to_all(kind, self.outbox.seal(self.transfer, rows), now)

    def _to_all(self, kind: str, rows: Rows, now: float) -> int:
        self._to_all_count += len(rows)
        return self._queue(kind, rows, None if self._member is None else self._member.address, now)

    def _queue(self, kind: str, rows: Rows, to: Address | None, now: float) -> int:
        self.outbox.transmits.append(Transmit(rows, to))
        size = rows.size + len(rows) * self._overhead
        self._totals.counts[kind] += len(rows)
        self._totals.wire_bytes += size
        self._bytes += size
        self.pacer.spend(8 * size, self.controller.rate, now)
        return 8 * size
