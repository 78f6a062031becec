"""Telling the loss that a path always has from the loss that the sender causes."""

import math
from dataclasses import dataclass

from idnc_net.protocol.congestion.interval import Span

_MARGIN = 0.02
"""Loss this little above the base is not worth a trial."""
_HEAVY = 0.55
_SIGMAS = 3.0
_MEMORY_SECONDS = 4.0
_MEMORY_DATAGRAMS = 4000
_ENOUGH_SECONDS = 0.07
_ENOUGH_DATAGRAMS = 120
_LONG_SECONDS = 0.5
_RETRIAL_SECONDS = 10.0


@dataclass(slots=True)
class Tally:
    sent: float = 0.0
    lost: float = 0.0
    seconds: float = 0.0
    bits: float = 0.0

    @classmethod
    def of(cls, span: Span) -> "Tally":
        return cls(span.sent, span.lost, span.seconds, span.sending * span.seconds)

    def add(self, other: "Tally", keep: float = 1.0) -> None:
        self.sent = self.sent * keep + other.sent
        self.lost = self.lost * keep + other.lost
        self.seconds = self.seconds * keep + other.seconds
        self.bits = self.bits * keep + other.bits

    @property
    def loss(self) -> float:
        return self.lost / self.sent if self.sent else 0.0

    @property
    def passed(self) -> float:
        return max(1 - self.loss, 0.01)

    @property
    def rate(self) -> float:
        return self.bits / self.seconds

    @property
    def enough(self) -> bool:
        if self.sent >= _ENOUGH_DATAGRAMS:
            return self.seconds >= _ENOUGH_SECONDS
        return self.seconds >= _LONG_SECONDS


@dataclass(slots=True)
class Trial:
    """A short cut in the rate, to see whether loss falls with it."""

    rate: float
    start: float
    end: float = math.inf


class LossGauge:
    """Learns a path's base loss, and puts any loss above it on trial.

    Loss is measured afresh once it is suspected, since the run that raised the suspicion was
    picked for being bad and anything after it would look like a cure.
    """

    def __init__(self) -> None:
        self._base = Tally()
        self._tried_at: float | None = None
        self._run = Tally()
        self._before: Tally | None = None
        self._during = Tally()
        self._previous: Span | None = None
        self._burstiness = 4.0
        self._pairs = 1
        self._tried = False
        self.rising = False
        """Loss is above the base by more than chance."""

    @property
    def known(self) -> bool:
        return self._base.sent > 0

    @property
    def heavy(self) -> bool:
        """The base is clearly more than links usually lose by themselves."""
        return self.known and self._base.loss > _HEAVY + self._spread / math.sqrt(self._base.sent)

    @property
    def _spread(self) -> float:
        """Scales the deviation of independent loss. Long bursts also have a heavier tail."""
        return math.pow(max(self._burstiness, 1.0), 0.625)

    @property
    def doubtful(self) -> bool:
        """The base is heavy, and no trial bears it out."""
        return self.heavy and not self._tried

    @property
    def _spared(self) -> float:
        """The share of datagrams that random loss spares."""
        return max(self._base.passed, 1 - _HEAVY)

    @property
    def trial_rate(self) -> float | None:
        """The rate at which the suspected loss would vanish, once a trial is wanted."""
        if self._before is None or not self._before.enough:
            return None
        cut = self._before.passed / (self._base.passed if self.rising else 1.0)
        return self._before.rate * min(max(cut - 0.04, 0.5), 0.9)

    def carried(self, span: Span) -> float:
        """The share of a span that got through, random loss aside."""
        tally = Tally.of(span)
        own = self.doubtful or self._exceeds(tally, self._base)
        return min(tally.passed / self._spared, 1.0) if own else 1.0

    def learn(self, tally: Tally) -> None:
        """Take this loss as the path's own."""
        old = self._base.seconds > _MEMORY_SECONDS and self._base.sent > _MEMORY_DATAGRAMS
        self._base.add(tally, max(1 - tally.sent / self._base.sent, 0.0) if old else 1.0)

    def acquit(self) -> None:
        """Drop the suspicion: it is settled, or something else explains the loss."""
        self._run, self._before, self._during = Tally(), None, Tally()
        self.rising = False

    def forget_base(self) -> None:
        self._base, self._tried = Tally(), False
        self.acquit()

    def question_base(self, now: float, *, urgent: bool) -> None:
        """Have the base itself tried now and then: the path may be overrun from the start."""
        if self._tried_at is None:
            self._tried_at = now
        due = now - self._tried_at >= _RETRIAL_SECONDS or (urgent and not self._tried)
        if due and self._before is None and self._base.loss > _MARGIN:
            self._before = Tally()

    def add(self, span: Span, trial: Trial | None) -> float | None:
        """Returns the path's capacity once it is clear that the sender causes loss."""
        self._measure_burstiness(span)
        tally = Tally.of(span)
        before = self._before
        if trial is not None and span.start < trial.end and span.end > trial.start:
            self._tried_at = span.end
            inside = span.start >= trial.start and span.end <= trial.end
            if before is not None and before.enough and inside:
                self._during.add(tally)
                if self._during.enough:
                    return self._judge(before, self._during)
            elif span.end > trial.end and not self.rising and not self.doubtful:
                self._tried = True  # It heard too few polls, but is not worth another trial.
                self.acquit()
        elif before is None:
            self._watch(tally)
        else:
            before.add(tally, 0.7 if before.enough else 1.0)
            if not self.rising:
                self._watch(tally)
            elif before.enough:
                if not self._exceeds(before, self._base):
                    self.acquit()
                elif before.rate > 1.03 * self._base.rate:
                    # It came with a rise in the rate. If it outlasts the cut it gets its trial.
                    return self._convict(before)
        return None

    def _watch(self, tally: Tally) -> None:
        self._run.add(tally)
        if not self.known or self._run.passed >= (1 - _MARGIN) * self._base.passed:
            self.learn(self._run)
            self._run = Tally()
        elif self._exceeds(self._run, self._base):
            self.rising, self._before = True, Tally()
        elif self._run.seconds > _LONG_SECONDS:
            self.learn(self._run)
            self._run = Tally()

    def _judge(self, before: Tally, during: Tally) -> float | None:
        # Where others share the link, a cut cures only a part of what it would alone.
        cured = before.passed * (1 + (min(before.rate / during.rate, 1 / before.passed) - 1) / 8)
        if during.passed > cured and during.rate < 0.97 * before.rate:
            if self._exceeds(before, during):
                if during.loss < self._base.loss:
                    self._base, self._tried = during, False
                return self._convict(before)
            if during.seconds < _LONG_SECONDS and during.passed > 1.1 * before.passed:
                return None
        if self.rising:
            self._base = Tally()
        self.learn(before)
        self.learn(during)
        self._tried = True
        self.acquit()
        return None

    def _convict(self, tally: Tally) -> float:
        self.acquit()
        return tally.rate * tally.passed / self._spared

    def _exceeds(self, high: Tally, low: Tally) -> bool:
        excess = high.loss - low.loss
        if excess <= _MARGIN * low.passed:
            return False
        pooled = (high.lost + low.lost) / (high.sent + low.sent)
        weight = 1 / high.sent + (1 / low.sent if low.sent else 0.0)
        return excess > _SIGMAS * self._spread * math.sqrt(pooled * (1 - pooled) * weight)

    def _measure_burstiness(self, span: Span) -> None:
        """How many times more loss varies, at a steady rate, than independent loss would."""
        previous, self._previous = self._previous, span
        if previous is None or abs(span.sending - previous.sending) > 0.1 * span.sending:
            return
        pooled = (span.lost + previous.lost) / (span.sent + previous.sent)
        if 0 < pooled < 1:
            change = span.lost / span.sent - previous.lost / previous.sent
            ratio = change**2 / (pooled * (1 - pooled) * (1 / span.sent + 1 / previous.sent))
            self._pairs = min(self._pairs + 1, 32)
            self._burstiness += (ratio - self._burstiness) / self._pairs
