"""Puts a sender's datagrams in line: paces them, counts them, and copies them for unicast."""

from collections import deque

from idnc_net.datagrams import Address, Rows, Transmit
from idnc_net.protocol.congestion.controller import RateController
from idnc_net.protocol.events import PacketCounts
from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.sender.pacer import Pacer
from idnc_net.protocol.sender.polling import Mark
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import Message

_RATE_TICKS = 25


class Transmitter:
    def __init__(
        self, transfer: int, outbox: Outbox, controller: RateController, *, ipv6: bool, now: float
    ) -> None:
        self.transfer = transfer
        self.outbox = outbox
        self.controller = controller
        self.pacer = Pacer(now)
        self.wire_bytes = 0
        self.unicast: dict[int, Member] = {}
        self._overhead = wire.frame_overhead(ipv6=ipv6)
        self._counts = {"data": 0, "repair": 0, "control": 0}
        self._to_group = 0
        self._history: deque[tuple[float, int]] = deque(maxlen=_RATE_TICKS)

    @property
    def counts(self) -> PacketCounts:
        return PacketCounts(**self._counts)

    def mark(self, now: float) -> Mark:
        self.pacer.note(self.pacer.hold, now)
        paced, blocked = self.pacer.paced_seconds, self.pacer.blocked_seconds
        return Mark(now, 8 * self.wire_bytes, self._to_group, paced, blocked)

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
        bits = 8 * (packet_size + wire.HEADER.size + self._overhead) * (1 + len(self.unicast))
        return self.pacer.burst(self.controller.rate, bits, now)

    def tell(self, message: Message, to: Address, now: float) -> None:
        """Control never waits for the pacer, but data makes up for it."""
        self._queue("control", self.outbox.frame(self.transfer, message), [to], now)

    def tell_all(self, message: Message, now: float) -> int:
        """Returns the bits that it took."""
        return self._to_all("control", self.outbox.frame(self.transfer, message), now)

    def send_packets(self, rows: Rows, now: float) -> None:
        kind = "data" if rows[0, 3] == wire.Kind.DATA else "repair"
        self._to_all(kind, self.outbox.seal(self.transfer, rows), now)

    def _to_all(self, kind: str, rows: Rows, now: float) -> int:
        self._to_group += len(rows)
        copies = [member.address for member in self.unicast.values()]
        return self._queue(kind, rows, [None, *copies], now)

    def _queue(self, kind: str, rows: Rows, destinations: list[Address | None], now: float) -> int:
        self.outbox.transmits.extend(Transmit(rows, to) for to in destinations)
        self._counts[kind] += len(rows) * len(destinations)
        size = (rows.size + len(rows) * self._overhead) * len(destinations)
        self.wire_bytes += size
        self.pacer.spend(8 * size, self.controller.rate, now)
        return 8 * size
