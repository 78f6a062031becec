"""The queue on the way to one receiver, read from one-way delay."""

import math
from collections import deque

from idnc_net.protocol.congestion.sample import PathSample

_EPOCH = 5.0
"""The least delay is remembered for one to two of these, so clock drift cannot add up."""
_SLACK = 0.004
_MAX_NOISE = 0.05
_BURST_SECONDS = 0.004
_BURST_BITS = 4 * 12_000
_TRAIN_AGE = 2.0


class QueueGauge:
    """Delay above the least seen lately. The offset between the two clocks cancels out."""

    def __init__(self) -> None:
        self._least = math.inf
        self._least_before = math.inf
        self._epoch_end = -math.inf
        self._recent: deque[float] = deque([0.0] * 3, maxlen=3)
        self._noise = 0.0
        self._count = 4
        self._trains: deque[tuple[float, float]] = deque(maxlen=5)
        self.round_trip = math.inf
        """With no queue."""

    def add(self, sample: PathSample) -> None:
        delay = sample.arrived_at - sample.sent_at
        if sample.sent_at >= self._epoch_end:
            self._least_before, self._least = self._least, delay
            self._epoch_end = sample.sent_at + _EPOCH
        self._least = min(self._least, delay)
        self.round_trip = min(self.round_trip, max(sample.round_trip, 0.0))
        # No queue is longer than the round trip, whatever a stepped clock says.
        queue = min(delay - min(self._least, self._least_before), max(sample.round_trip, 0.0))
        self._recent.append(queue)
        # A queue rises and falls over several polls; a lone peak is jitter or a busy host.
        before, middle, after = self._recent
        peak = min(max(middle - max(before, after), 0.0), 2 * _SLACK + 6 * self._noise)
        self._count = min(self._count + 1, 32)
        self._noise += (peak - self._noise) / self._count
        if sample.train_rate:
            self._trains.append((sample.sent_at, sample.train_rate))
        while self._trains and self._trains[0][0] < sample.sent_at - _TRAIN_AGE:
            self._trains.popleft()

    @property
    def latest(self) -> float:
        return self._recent[-1]

    @property
    def standing(self) -> float:
        """What the last two polls both met."""
        return min(self._recent[-1], self._recent[-2])

    @property
    def settled(self) -> bool:
        """Enough polls have come for trains to have been measured, if they can be."""
        return self._count >= 16

    @property
    def link_rate(self) -> float | None:
        """The rate of the narrowest link, other traffic included, from the spacing of trains."""
        rates = sorted([rate for _, rate in self._trains])
        middle = len(rates) // 2
        return (rates[middle] + rates[~middle]) / 2 if len(rates) >= 3 else None

    def marks(self, rate: float) -> tuple[float, float]:
        """The delay below which the queue counts as empty, and that above which it stands."""
        own_burst = max(_BURST_SECONDS, _BURST_BITS / rate)
        slack = _SLACK + min(10 * self._noise, _MAX_NOISE)
        return own_burst + slack / 2 - 0.001, own_burst + slack
