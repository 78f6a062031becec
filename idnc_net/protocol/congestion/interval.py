"""What happened on one path between two polls."""

from dataclasses import dataclass

from idnc_net.protocol.congestion.sample import PathSample

_TICK = 1e-4
"""Keeps a coarse or stepped clock from giving an infinite rate."""


@dataclass(frozen=True, slots=True)
class Span:
    """Rates are bits a second; shares run from 0 to 1."""

    start: float
    end: float
    sent: int
    lost: int
    """Datagrams that the network lost. Those that the receiver's kernel dropped are not in it."""
    dropped: int
    sending: float
    progress: float
    """How fast the sender's stream went past the receiver. Random loss does not change it."""
    reading: float
    """The same, at the point where the receiver reads its socket."""
    paced: float
    """The share of the time in which only the rate held the sender back."""
    blocked: float

    @classmethod
    def between(cls, first: PathSample, last: PathSample) -> "Span":
        seconds = max(last.sent_at - first.sent_at, _TICK)
        arriving = last.arrived_at - first.arrived_at
        bits = last.sent_bits - first.sent_bits
        sent = max(last.sent_datagrams - first.sent_datagrams, 1)
        missing = min(max(sent - (last.received_datagrams - first.received_datagrams), 0), sent)
        dropped = min(max(last.local_drops - first.local_drops, 0), sent)
        return cls(
            start=first.sent_at,
            end=last.sent_at,
            sent=sent,
            lost=max(missing - dropped, 0),
            dropped=dropped,
            sending=bits / seconds,
            progress=bits / max(arriving, _TICK),
            reading=bits / max(arriving + last.backlog - first.backlog, _TICK),
            paced=(last.paced_seconds - first.paced_seconds) / seconds,
            blocked=(last.blocked_seconds - first.blocked_seconds) / seconds,
        )

    @property
    def kept(self) -> float:
        """The share of the datagrams that the receiver got."""
        return max(1 - (self.lost + self.dropped) / self.sent, 0.0)

    @property
    def seconds(self) -> float:
        return self.end - self.start
