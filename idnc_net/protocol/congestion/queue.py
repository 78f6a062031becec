"""Estimates the queueing delay and the rate of the narrowest link on the path to one receiver."""

import math
from collections import deque

from idnc_net.protocol.congestion.sample import PathSample

_EPOCH_SECONDS = 5.0  # The least delay is kept for one or two of these, so clock drift is bounded.
_BURST_SECONDS, _BURST_BITS = 0.004, 4 * 12_000  # The larger is the queue that our own burst makes.
_SLACK = 0.004  # This many seconds of queue are allowed on top of our own burst.
_JITTER_GAIN, _MAX_JITTER_SLACK = 10, 0.05  # Jitter adds this many times itself, up to a bound.
_MAX_PEAK_JITTERS = 6  # One peak counts for at most twice the slack plus this many jitters.
_HYSTERESIS = 0.001  # The queue is empty this many seconds below half the slack.
_FIRST_WEIGHT, _MAX_WEIGHT = 4, 32  # Jitter is a mean over this many samples, at first and at most.
_SETTLED_WEIGHT = 16  # By this weight a receiver that can measure trains has done so.
_MIN_TRAINS, _MAX_TRAINS, _TRAIN_SECONDS = 3, 5, 2.0  # The link rate needs this many recent trains.


class QueueEstimator:
    """Takes queueing delay to be the one-way delay above the least seen lately.

    The offset between the two clocks cancels out. Call `add` with each sample, then read the
    properties. A train is a burst of datagrams; its spacing on arrival shows the link's rate.
    """

    def __init__(self) -> None:
        self.round_trip = math.inf  # The least seen, and so without a queue.
        self._least = self._least_before = math.inf
        self._epoch_end = -math.inf
        self._recent: deque[float] = deque([0.0] * 3, maxlen=3)
        self._jitter, self._weight = 0.0, _FIRST_WEIGHT
        self._trains: deque[tuple[float, float]] = deque(maxlen=_MAX_TRAINS)

    def add(self, sample: PathSample) -> None:
        delay, round_trip = sample.arrived_at - sample.sent_at, max(sample.round_trip, 0.0)
        if sample.sent_at >= self._epoch_end:
            self._least_before, self._least = self._least, delay
            self._epoch_end = sample.sent_at + _EPOCH_SECONDS
        self._least = min(self._least, delay)
        self.round_trip = min(self.round_trip, round_trip)
        # No queue is longer than the round trip, whatever a stepped clock says.
        self._recent.append(min(delay - min(self._least, self._least_before), round_trip))
        # A queue rises and falls over several polls; a lone peak is jitter or a busy host.
        before, middle, after = self._recent
        highest = 2 * _SLACK + _MAX_PEAK_JITTERS * self._jitter
        peak = min(max(middle - max(before, after), 0.0), highest)
        self._weight = min(self._weight + 1, _MAX_WEIGHT)
        self._jitter += (peak - self._jitter) / self._weight
        if sample.train_rate:
            self._trains.append((sample.sent_at, sample.train_rate))
        while self._trains and self._trains[0][0] < sample.sent_at - _TRAIN_SECONDS:
            self._trains.popleft()

    @property
    def latest(self) -> float:
        """The queueing delay that the last poll met, in seconds."""
        return self._recent[-1]

    @property
    def standing(self) -> float:
        """The queueing delay that the last two polls both met."""
        return min(self._recent[-1], self._recent[-2])

    @property
    def settled(self) -> bool:
        """Enough polls have come for trains to have been measured, if they can be."""
        return self._weight >= _SETTLED_WEIGHT

    @property
    def link_rate(self) -> float | None:
        """The rate of the narrowest link, other traffic included, if trains have shown it."""
        rates = sorted([rate for _, rate in self._trains])
        middle = len(rates) // 2
        return (rates[middle] + rates[~middle]) / 2 if len(rates) >= _MIN_TRAINS else None

    def thresholds(self, rate: float) -> tuple[float, float]:
        """Return the delay below which the queue counts as empty, and that above which as full."""
        own_burst = max(_BURST_SECONDS, _BURST_BITS / rate)
        slack = _SLACK + min(_JITTER_GAIN * self._jitter, _MAX_JITTER_SLACK)
        return own_burst + slack / 2 - _HYSTERESIS, own_burst + slack
