"""What one poll and its answer tell about the path to one receiver."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class PathSample:
    """Counts run from the start, so any two samples of one receiver span an interval.

    Polls queue behind data, so their delay is the data's. Samples come in the order of the polls.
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
