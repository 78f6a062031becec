"""The rate that one receiver, and the path to it, can take."""

import math
from collections import deque

from idnc_net.protocol.congestion.interval import Span
from idnc_net.protocol.congestion.loss import LossGauge, Tally, Trial
from idnc_net.protocol.congestion.queue import QueueGauge
from idnc_net.protocol.congestion.sample import PathSample
from idnc_net.protocol.sender.pacer import CATCH_UP_SECONDS

MIN_RATE = 100e3
_STARTUP_GAIN = 2.5
_SPAN_SECONDS = 0.025
_SPAN_DATAGRAMS = 8
_DRAIN_SECONDS = 0.25
_BRIEF_SECONDS = 2.0
_SHARE = 0.45
"""Of a link that others keep full. Under a half, so that two of us leave no queue."""
_BACKLOG_BITS = 32e6
"""Two fifths of a full-sized socket buffer."""
_BACKLOG_SECONDS = 0.015


class PathLimit:
    """Grows while the path shows no strain, and falls to what got through when it does."""

    def __init__(self, rate: float, ceiling: float) -> None:
        self._ceiling = ceiling
        self._queue = QueueGauge()
        self._loss = LossGauge()
        self._marks: deque[PathSample] = deque(maxlen=3)
        self._draining = False
        self._calm = 0.0
        self._peak = 0.0
        self._floor = 0.0
        self._crowded = 0.0
        self._overrun = 0.0
        self._relief = (math.inf, 0.0)
        self._loss_bound = False
        self._shared = False
        self._trusts_trains = True
        self._room = _BACKLOG_BITS
        self.limit = rate
        self.capacity = 0.0
        """What it has been seen to take."""
        self.delivered = 0.0
        """The most that really reached it since it was last congested, after all loss."""
        self.starting = True
        """It has never been congested, so it may take far more."""
        self.clear = False
        """The last span showed no strain."""
        self.host_bound = False
        """The last congestion was in the receiver, not on the way."""
        self.heard_at = -math.inf
        self.congested_at = -math.inf

    @property
    def trial_rate(self) -> float | None:
        return self._loss.trial_rate

    @property
    def round_trip(self) -> float:
        return self._queue.round_trip

    def takes(self, rate: float) -> bool:
        """Nothing speaks against its keeping up with `rate`."""
        return self.starting or max(self.capacity, self.delivered) >= rate

    def expire(self, now: float) -> None:
        """End a deep cut when it has had time to empty the queue, though no report says so."""
        when, limit = self._relief
        if self._draining and now >= when:
            self.limit = min(max(self.limit, limit), self._ceiling)

    def add(self, sample: PathSample, now: float, rate: float, trial: Trial | None) -> None:
        """Take a sample, made while the sender's rate was about `rate`."""
        self.heard_at = now
        if not self._marks:
            self._queue.add(sample)
            self._marks.append(sample)
            return
        last = self._marks[-1]
        if sample.sent_at - last.sent_at < _SPAN_SECONDS:
            return
        self._queue.add(sample)
        if sample.sent_datagrams - last.sent_datagrams < _SPAN_DATAGRAMS:
            if sample.paced_seconds == last.paced_seconds:
                self._marks.clear()  # Idle time would water down the next span.
                self._marks.append(sample)
            return
        self._marks.append(sample)
        span = Span.between(last, sample)
        if span.sending > 0:
            self._steer(span, min(last.backlog, sample.backlog), rate, trial)
            self.limit = min(max(self.limit, MIN_RATE), self._ceiling)
            both = Span.between(self._marks[0], sample)
            arrived = min(both.reading, both.progress, both.sending) * both.kept
            congested = self.congested_at == now
            self.delivered = arrived if congested else max(self.delivered, arrived)

    def _steer(self, span: Span, backlog: float, rate: float, trial: Trial | None) -> None:
        empty, full = self._queue.marks(max(self.capacity, min(self.limit, rate)))
        if self.starting and self.limit >= self._ceiling and self._queue.link_rate:
            # On a link as fast as the cap a late burst never drains. Trains show a slower link.
            full += CATCH_UP_SECONDS
        self._draining = self._queue.standing > (empty if self._draining else full)
        self.clear = False
        if self._draining:
            self._drain(span)
        elif span.dropped or backlog > max(_BACKLOG_SECONDS, self._room / span.sending):
            self._spare_host(span)
        elif self._queue.latest > full:
            # One late poll may be chance, so only stop short of making it worse.
            if self.starting:
                self.limit = min(self.limit, max(rate, self.capacity))
        elif span.sending < 0.3 * rate and span.paced < 0.5:
            self.clear = not self._loss.rising
        else:
            self._weigh_loss(span, trial)

    def _weigh_loss(self, span: Span, trial: Trial | None) -> None:
        self._crowded = self._overrun = 0.0
        capacity = self._loss.add(span, trial)
        fits = (self._queue.link_rate or math.inf) / span.sending
        if fits < (0.9 if self._loss.rising else 0.7) and span.kept < 1.15 * fits:
            # Trains arrive more slowly than we send, and the difference is lost: no trial needed.
            if not self._loss.rising or self._loss.doubtful:
                self._loss.forget_base()
            self._loss.acquit()
            capacity = self._queue.link_rate
        if capacity is not None:
            self._congested(capacity)
            self._loss_bound = True
            self._floor = min(_SHARE * self._fullest(), self.capacity)
            self.limit = self.capacity = max(self._yielded(self.capacity), self._floor)
        elif not self._loss.rising:
            self.clear = True
            self._grow(span)

    def _grow(self, span: Span) -> None:
        shown = min(span.progress, span.sending)
        pushing = span.paced > 0.5 and span.sending > (0.5 if self.host_bound else 0.7) * self.limit
        # Senders that overrun a link together each take the others' loss for the link's own.
        may_grow = not self._loss.heavy or self.limit < self._peak
        if self.starting:
            self.capacity = max(self.capacity, shown)
            if span.paced > 0.5 and may_grow:
                self.limit = max(self.limit, _STARTUP_GAIN * shown)
        else:
            if shown > 1.5 * self.limit and self._loss.carried(span) == 1:
                self.capacity, self._calm = shown, 0.0
            if pushing and may_grow:
                # Late news calls for slower steps, and so does company on the link.
                pace = min(0.5 if self._shared else 1.0, 0.06 / (self.round_trip + 0.04))
                self._calm += min(span.seconds, 0.1) * pace
            # Gently near the rate that last filled the path, then ever faster.
            probe = self.capacity * (0.99 + 0.1 * self._calm + 0.5 * self._calm**3)
            if probe > 1.6 * self.capacity:
                self.capacity, self._calm = max(self.capacity, shown), 0.8
                self._shared = False
            self.limit = probe
        blind = self._queue.link_rate is None and span.sending > 0.8 * self._ceiling
        urgent = self._loss_bound or self._loss.doubtful or (blind and self._queue.settled)
        self._loss.question_base(span.end, urgent=urgent)

    def _drain(self, span: Span) -> None:
        """A queue stands: send less than gets through, but no less than a share of the link."""
        if not self._loss.known and span.sending < 1.1 * self._floor:
            self._loss.learn(Tally.of(span))
        self._loss.acquit()
        through = span.progress * self._loss.carried(span)
        if not self._loss.known and span.progress < 1.1 * (self._queue.link_rate or 0.0):
            through = span.progress
        if span.paced + span.blocked < 0.7 and through >= 0.9 * span.sending:
            # A sender with little to send neither made this queue nor measures the link.
            if self.starting:
                return
            through = max(through, self.capacity)
        self._congested(through)
        self._hold_share(span, through)
        seconds = max(_DRAIN_SECONDS, 3 * self.round_trip)
        drain = min(max(1 - self._queue.latest / seconds, 0.5), 0.95)
        self.capacity = max(self._yielded(through), self._floor)
        self.limit = max(self.capacity * drain, self._floor)
        self._relief = (self.heard_at + self._queue.latest / (1 - drain), 0.95 * self.capacity)

    def _hold_share(self, span: Span, through: float) -> None:
        """Set the floor, without which a flow that keeps the queue full would starve us."""
        share = _SHARE * self._fullest()
        floor = 1.1 * self._floor if self._crowded else share
        self._crowded += span.seconds
        if through < 0.9 * span.sending:
            # A TCP flow overruns the link briefly as it starts. If it lasts, there is no room.
            self._overrun += span.seconds
            if self._crowded > _DRAIN_SECONDS and span.sending < 1.2 * self._floor:
                self._trusts_trains = False
            brief = self._overrun < _BRIEF_SECONDS and through > 0.5 * span.sending
            self._floor = min(floor, share, max(0.9 * through, 0.75 * share if brief else 0.0))
            if self._overrun >= _BRIEF_SECONDS:
                self._peak = through
        else:
            self._overrun = max(self._overrun - span.seconds / 2, 0.0)
            if self._crowded > _DRAIN_SECONDS and self._trusts_trains and self._queue.link_rate:
                share = _SHARE * self._queue.link_rate
            self._floor = min(floor, share)

    def _fullest(self) -> float:
        return min(self._peak, self._queue.link_rate or math.inf)

    def _spare_host(self, span: Span) -> None:
        """The receiver reads more slowly than datagrams come."""
        if span.dropped:  # Its buffer is smaller than we thought.
            self._room = max(0.7 * self._room, _BACKLOG_BITS / 4)
        kept = max(1 - span.dropped / span.sent, 0.01)
        through = min(span.reading, span.sending) * kept
        if span.paced < 0.5:
            through = max(through, min(self.capacity, span.reading) * kept)
        self._congested(through)
        self.host_bound = True
        self.limit = 0.9 * through

    def _congested(self, through: float) -> None:
        self.capacity = through = max(through, MIN_RATE)
        self._peak = max(self._peak, through)
        self._calm = 0.0
        self.starting = self.host_bound = self._loss_bound = False
        self.congested_at = self.heard_at

    def _yielded(self, through: float) -> float:
        """Leave room where the link carries more than our own traffic."""
        # A link that passes whole bursts at once, as Wi-Fi does, looks far faster than it is.
        link = self._queue.link_rate or math.inf
        self._shared = link < 2.5 * self._peak and through < 0.8 * link
        return min(0.8 * through, 0.55 * link) if self._shared else through
