"""Spreads datagrams over time at a rate, and accounts for what held the sender back."""

from enum import Enum, auto

_BURST_SECONDS = 0.004
_BURST_DATAGRAMS = (4, 176)
CATCH_UP_SECONDS = 0.025
"""Timers fire late on a busy machine; this much of the lost time is made up."""


class Hold(Enum):
    IDLE = auto()
    PACED = auto()
    BLOCKED = auto()


class Pacer:
    def __init__(self, now: float) -> None:
        self.release = now
        """When the next burst may leave."""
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
        return CATCH_UP_SECONDS if self.hold is Hold.PACED else 0.0

    def note(self, hold: Hold, now: float) -> None:
        """From now on this is why nothing is sent."""
        elapsed, self._since = now - self._since, now
        if self.hold is Hold.PACED:
            # Time lost beyond making up was the processor's doing, not the rate's.
            lost = max(0.0, now - self.release - CATCH_UP_SECONDS)
            self.paced_seconds += max(0.0, elapsed - lost)
        elif self.hold is Hold.BLOCKED:
            self.blocked_seconds += elapsed
        else:
            self.idle_seconds += elapsed
        self.hold = hold
