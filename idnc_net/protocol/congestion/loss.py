"""Tells a path's baseline loss, which it has at any rate, from the loss that the sender causes."""

import math
from enum import Enum, auto

from idnc_net.protocol.congestion.sample import Interval
from idnc_net.records import dataclass

MIN_PASSED = 0.01  # At least this share counts as having got through, so that no rate is zero.
_MARGIN = 0.02  # Loss this little above the baseline is not worth a probe.
_SIGMAS = 3.0  # A difference of this many standard deviations is not chance.
_HEAVY = 0.55  # Links seldom lose more than this by themselves.
_MEMORY_SECONDS, _MEMORY_DATAGRAMS = 4.0, 4000  # Beyond both, the baseline forgets its oldest part.
_ENOUGH_SECONDS, _ENOUGH_DATAGRAMS = 0.07, 120  # A count that has both can be compared.
_LONG_SECONDS = 0.5  # So can a count this long, however few datagrams it has.
_DECAY = 0.7  # A count that waits for its probe keeps this share of itself in each interval.
_RECHECK_SECONDS = 10.0  # The baseline is probed this often.
_PROBE_EXTRA_CUT = 0.04  # A probe goes this much below the share at which loss should vanish.
_PROBE_LEAST, _PROBE_MOST = 0.5, 0.9  # It runs between these shares of the rate before it.
_RATE_FELL, _RATE_ROSE = 0.97, 1.03  # Between these factors the rate counts as unchanged.
_CURED_PART = 1 / 8  # On a shared link a probe cures only a part of the loss. This much is enough.
_PROMISING = 1.1  # A probe that passes this many times more runs on until it is conclusive.
_STEADY_RATE = 0.1  # Burstiness is measured between intervals whose rates differ by this at most.
_FIRST_BURSTINESS, _MAX_PAIRS = 4.0, 32  # It starts here, and is a mean over this many pairs.
_BURST_EXPONENT = 0.625  # This is above a square root, because long bursts have a heavy tail.


@dataclass
class LossCount:
    """The datagrams sent and lost over one or more intervals."""

    sent: float = 0.0
    lost: float = 0.0
    seconds: float = 0.0
    bits: float = 0.0

    @classmethod
    def of(cls, interval: Interval) -> "LossCount":
        seconds = interval.seconds
        return cls(interval.sent, interval.lost, seconds, interval.send_rate * seconds)

    def add(self, other: "LossCount", keep: float = 1.0) -> None:
        """Scale this count by `keep`, then add `other` to it."""
        self.sent = self.sent * keep + other.sent
        self.lost = self.lost * keep + other.lost
        self.seconds = self.seconds * keep + other.seconds
        self.bits = self.bits * keep + other.bits

    @property
    def loss(self) -> float:
        return self.lost / self.sent if self.sent else 0.0

    @property
    def passed(self) -> float:
        return max(1 - self.loss, MIN_PASSED)

    @property
    def rate(self) -> float:
        return self.bits / self.seconds

    @property
    def enough(self) -> bool:
        many = self.sent >= _ENOUGH_DATAGRAMS
        return self.seconds >= (_ENOUGH_SECONDS if many else _LONG_SECONDS)


@dataclass
class LossProbe:
    """A short cut in the group's rate, to see whether loss falls with it."""

    rate: float
    start: float
    end: float = math.inf


class LossMode(Enum):
    """What the loss estimator is finding out. Only `LossEstimator._enter` changes it.

    STEADY adds each interval to the baseline. It becomes CHECKING when the baseline is due for a
    probe, and either becomes RISING when loss exceeds the baseline by more than chance. CHECKING
    and RISING first count loss afresh, because after a count that was picked for being bad anything
    would look like a cure. They then ask for a probe, and return to STEADY when the probe has given
    its answer or something else has explained the loss.
    """

    STEADY = auto()
    CHECKING = auto()
    RISING = auto()


class LossEstimator:
    """Learns one path's baseline loss, and tests any loss above it with a probe.

    Call `add` with each interval in which neither a queue nor the receiver explains the loss. While
    `probe_rate` is finite, send at that rate and pass the probe to `add`.
    """

    def __init__(self) -> None:
        self._baseline = LossCount()
        self._confirmed = False  # A probe has found that the baseline does not depend on the rate.
        self._probed_at: float | None = None
        self._previous: Interval | None = None
        self._burstiness, self._pairs = _FIRST_BURSTINESS, 1
        self._enter(LossMode.STEADY)

    def _enter(self, mode: LossMode) -> None:
        self.mode = mode
        self._before = LossCount()  # The loss before the probe.
        if mode is LossMode.STEADY:
            self._during = LossCount()  # The loss during the probe.
            self._recent = LossCount()  # The loss that is not yet in the baseline.

    @property
    def rising(self) -> bool:
        return self.mode is LossMode.RISING

    @property
    def has_baseline(self) -> bool:
        return self._baseline.sent > 0

    @property
    def heavy(self) -> bool:
        """The baseline is clearly more than links usually lose by themselves."""
        sent, loss = self._baseline.sent, self._baseline.loss
        return sent > 0 and loss > _HEAVY + self._spread / math.sqrt(sent)

    @property
    def doubtful(self) -> bool:
        """The baseline is heavy, and no probe has confirmed it."""
        return self.heavy and not self._confirmed

    @property
    def probe_rate(self) -> float:
        """The rate at which the loss in question should vanish; infinite if no probe is wanted."""
        if not self._before.enough:
            return math.inf
        share = self._before.passed / (self._baseline.passed if self.rising else 1.0)
        return self._before.rate * min(max(share - _PROBE_EXTRA_CUT, _PROBE_LEAST), _PROBE_MOST)

    def carried(self, interval: Interval) -> float:
        """Return the share of the interval's datagrams that got through, baseline loss aside."""
        count = LossCount.of(interval)
        ours = self.doubtful or self._exceeds(count, self._baseline)
        return min(count.passed / self._baseline_passed, 1.0) if ours else 1.0

    def learn(self, count: LossCount) -> None:
        """Add this loss to the baseline."""
        baseline = self._baseline
        full = baseline.seconds > _MEMORY_SECONDS and baseline.sent > _MEMORY_DATAGRAMS
        baseline.add(count, max(1 - count.sent / baseline.sent, 0.0) if full else 1.0)

    def reset(self, *, baseline: bool = False) -> None:
        """Stop examining loss that something else explains; with `baseline`, forget that too."""
        if baseline:
            self._baseline, self._confirmed = LossCount(), False
        self._enter(LossMode.STEADY)

    def check_baseline(self, now: float, *, urgent: bool) -> None:
        """Ask for a probe if one is due, since the path may have been overloaded from the start."""
        if self._probed_at is None:
            self._probed_at = now
        due = now - self._probed_at >= _RECHECK_SECONDS or (urgent and not self._confirmed)
        if due and self.mode is LossMode.STEADY and self._baseline.loss > _MARGIN:
            self._enter(LossMode.CHECKING)

    def add(self, interval: Interval, probe: LossProbe | None) -> float | None:
        """Count an interval. Return the path's capacity if the sender clearly causes loss."""
        self._measure_burstiness(interval)
        count, before = LossCount.of(interval), self._before
        if probe is not None and interval.start < probe.end and interval.end > probe.start:
            self._probed_at = interval.end
            if before.enough and interval.start >= probe.start and interval.end <= probe.end:
                self._during.add(count)
                if self._during.enough:
                    return self._finish_probe(before, self._during)
            elif interval.end > probe.end and not self.rising and not self.doubtful:
                self._confirmed = True  # Too few polls were answered, but it is not worth a repeat.
                self._enter(LossMode.STEADY)
            return None
        if self.mode is not LossMode.STEADY:
            before.add(count, _DECAY if before.enough else 1.0)
        if not self.rising:
            self._watch(count)
        elif before.enough and not self._exceeds(before, self._baseline):
            self._enter(LossMode.STEADY)
        elif before.enough and before.rate > _RATE_ROSE * self._baseline.rate:
            # The loss came with a rise in the rate. If it outlasts this cut, it gets a probe.
            return self._finish_congested(before)
        return None

    def _watch(self, count: LossCount) -> None:
        recent = self._recent
        recent.add(count)
        usual = not self.has_baseline or recent.passed >= (1 - _MARGIN) * self._baseline.passed
        if not usual and self._exceeds(recent, self._baseline):
            self._enter(LossMode.RISING)
        elif usual or recent.seconds > _LONG_SECONDS:
            self.learn(recent)
            self._recent = LossCount()

    def _finish_probe(self, before: LossCount, during: LossCount) -> float | None:
        full_cure = min(before.rate / during.rate, 1 / before.passed) - 1
        cured = during.passed > before.passed * (1 + full_cure * _CURED_PART)
        if cured and during.rate < _RATE_FELL * before.rate:
            if self._exceeds(before, during):
                if during.loss < self._baseline.loss:
                    self._baseline, self._confirmed = during, False
                return self._finish_congested(before)
            if during.seconds < _LONG_SECONDS and during.passed > _PROMISING * before.passed:
                return None
        self.reset(baseline=self.rising)
        self.learn(before)
        self.learn(during)
        self._confirmed = True
        return None

    def _finish_congested(self, count: LossCount) -> float:
        self._enter(LossMode.STEADY)
        return count.rate * count.passed / self._baseline_passed

    @property
    def _baseline_passed(self) -> float:
        return max(self._baseline.passed, 1 - _HEAVY)

    @property
    def _spread(self) -> float:
        """The deviation of this path's loss, as a multiple of that of independent loss."""
        return math.pow(max(self._burstiness, 1.0), _BURST_EXPONENT)

    def _exceeds(self, high: LossCount, low: LossCount) -> bool:
        """Return whether `high` lost more than `low` by both the margin and a two-sample z-test."""
        excess = high.loss - low.loss
        if excess <= _MARGIN * low.passed:
            return False
        mean = (high.lost + low.lost) / (high.sent + low.sent)
        weight = 1 / high.sent + (1 / low.sent if low.sent else 0.0)
        return excess > _SIGMAS * self._spread * math.sqrt(mean * (1 - mean) * weight)

    def _measure_burstiness(self, new: Interval) -> None:
        """Track how many times more loss varies, at a steady rate, than independent loss would."""
        old, self._previous = self._previous, new
        if old is None or abs(new.send_rate - old.send_rate) > _STEADY_RATE * new.send_rate:
            return
        mean = (new.lost + old.lost) / (new.sent + old.sent)
        if 0 < mean < 1:
            change = new.lost / new.sent - old.lost / old.sent
            ratio = change**2 / (mean * (1 - mean) * (1 / new.sent + 1 / old.sent))
            self._pairs = min(self._pairs + 1, _MAX_PAIRS)
            self._burstiness += (ratio - self._burstiness) / self._pairs
