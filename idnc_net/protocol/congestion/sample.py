"""What rate control measures: a sample for each answered poll, and the interval between two."""

from idnc_net.records import dataclass

CATCH_UP_SECONDS = 0.025  # A sender that wakes late makes up at most this much time in one burst.
_CATCH_UP_BITS, _LONGEST_CATCH_UP = 2.5e6, 0.1
_MIN_SECONDS = 1e-4  # This keeps a coarse or stepped clock from giving an infinite rate.


def catch_up_at(cap: float) -> float:
    """The time that a sender makes up at a rate that the user has given, and the link has taken.

    A slow link gets bursts as large as those at 100 Mbit/s, which then stand in its queue and keep
    it busy through the next wait for a processor.
    """
    return max(CATCH_UP_SECONDS, min(_CATCH_UP_BITS / cap, _LONGEST_CATCH_UP))


@dataclass(frozen=True)
class PathSample:
    """What one poll and its answer tell about the path to one receiver.

    Polls queue behind data, so their delay is the data's. All counts are running totals.
    """

    sent_at: float
    """When the poll left, on the sender's clock."""
    sent_bits: int
    """What the sender had put on the wire before the poll, headers included."""
    sent_datagrams: int
    paced_seconds: float
    """How long in all the sender had data ready and only the rate held it back."""
    blocked_seconds: float
    """How long in all the sender's own socket was full."""
    arrived_at: float
    """When the poll arrived, on the receiver's clock, whose offset is unknown."""
    received_datagrams: int
    """What the receiver had of `sent_datagrams`, doubles included, from when it joined."""
    round_trip: float
    """Without the time that the receiver took to answer."""
    backlog: float
    """How long the poll lay in the receiver's socket before it was read."""
    train_rate: float | None
    """Bits a second at which datagrams that left back to back arrived, if it could be measured."""
    local_drops: int
    """Datagrams that the receiver's kernel dropped for want of buffer."""


class Interval:
    """What happened on one path between two samples.

    Rates are bits a second. `arrival_rate` is how fast the sender's stream reached the receiver's
    socket, and `read_rate` how fast it was read from there; both count lost datagrams as if they
    had come. The network lost `lost` datagrams, and the receiver's kernel dropped `dropped` more.
    `paced` and `blocked` are the shares of the time in which the rate, or a full socket, held the
    sender back.
    """

    def __init__(self, first: PathSample, last: PathSample) -> None:
        self.start, self.end = first.sent_at, last.sent_at
        self.seconds = max(self.end - self.start, _MIN_SECONDS)
        self.sent = sent = max(last.sent_datagrams - first.sent_datagrams, 1)
        missing = min(max(sent - (last.received_datagrams - first.received_datagrams), 0), sent)
        self.dropped = min(max(last.local_drops - first.local_drops, 0), sent)
        self.lost = max(missing - self.dropped, 0)
        self.received_share = max(1 - (self.lost + self.dropped) / sent, 0.0)
        bits, arriving = last.sent_bits - first.sent_bits, last.arrived_at - first.arrived_at
        self.send_rate = bits / self.seconds
        self.arrival_rate = bits / max(arriving, _MIN_SECONDS)
        self.read_rate = bits / max(arriving + last.backlog - first.backlog, _MIN_SECONDS)
        self.paced = (last.paced_seconds - first.paced_seconds) / self.seconds
        self.blocked = (last.blocked_seconds - first.blocked_seconds) / self.seconds
