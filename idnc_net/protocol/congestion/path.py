"""The rate that one receiver, and the path to it, can take. Rates are bits a second."""

import math
from collections import deque
from enum import Enum, auto

from idnc_net.protocol.congestion.loss import MIN_PASSED, LossCount, LossEstimator, LossProbe
from idnc_net.protocol.congestion.queue import QueueEstimator
from idnc_net.protocol.congestion.sample import CATCH_UP_SECONDS, Interval, PathSample, catch_up_at

LOWEST_LIMIT = 100e3
_INTERVAL_SECONDS, _INTERVAL_DATAGRAMS = 0.025, 8  # An interval needs both to be measured.
_PACED = 0.5  # A sender that is paced for this share of the time could send more.
_BUSY = 0.7  # One that is paced or blocked for less than this share has little to send.
_UNUSED = 0.3  # Sending below this share of the rate says nothing about the path.
_OVERLOADED = 0.9  # A link is overloaded if less than this share of what is sent gets through.
_ABOUT = 1.1  # A rate up to this many times another counts as the same.

_START_UP_GAIN = 2.5  # In start-up the limit is this many times the rate that got through.
_IN_USE, _IN_USE_HOST_LIMITED = 0.7, 0.5  # The limit grows only while this share of it is used.
_OUTDATED = 1.5  # If this many times the limit gets through, that rate is the new capacity.
_MAX_GROWTH_STEP = 0.1  # One interval counts for at most this many seconds of growth.
_PROMPT_SECONDS, _POLL_SECONDS = 0.06, 0.04  # Growth slows if a round trip and a poll take longer.
_MAX_GAIN = 1.6  # When the limit is this many times the capacity, the capacity is measured anew.
_RESUME_SECONDS = 0.8  # Growth then goes on from this point of `_gain`.
_NEAR_CAP = 0.8  # Above this share of the cap, loss on a link of unknown rate is probed at once.

_DRAIN_SECONDS, _DRAIN_ROUND_TRIPS = 0.25, 3  # A drain aims to empty the queue in the longer one.
_DRAIN_LEAST, _DRAIN_MOST = 0.5, 0.95  # It runs between these shares of the capacity.
_FAIR_SHARE = 0.45  # We keep this much of a full link. Below a half, two senders leave no queue.
_FLOOR_GAIN = 1.1  # The floor rises by at most this factor in an interval.
_NEAR_FLOOR = 1.2  # Overload below this many times the floor shows that trains overstate the link.
_BRIEF_SECONDS, _BRIEF_PASSED = 2.0, 0.5  # An overload is brief if it is shorter and passes more.
_BRIEF_FLOOR = 0.75  # A brief overload leaves the floor at this much of the fair share.
_SHARED_BELOW = 0.8  # Others use the link if a full path gives us less than this share of it.
_SHARED_CUT = 0.8  # We then keep this share of what gets through.
_SHARED_MOST = 0.55  # We take at most this share of such a link.
_SHARED_GROWTH = 0.5  # The limit then grows at this share of its usual speed.
_PLAUSIBLE_LINK = 2.5  # A link rate above this many times our peak is not believed.
_SLOWER_LINK, _SLOWER_LINK_RISING = 0.7, 0.9  # A link below this share of our rate is too slow.
_LINK_TOLERANCE = 1.15  # It explains the loss unless this many times its rate is received.

_BACKLOG_SECONDS, _BACKLOG_BITS = 0.015, 32e6  # A receiver with more than both unread is behind.
_BACKLOG_CUT, _MIN_BACKLOG_BITS = 0.7, 8e6  # Each overflow cuts the bits by this, to a minimum.
_HOST_CUT = 0.9  # A receiver that is behind gets this share of what it reads.
_OVERFLOW, _OVERFLOW_WEIGHT = 0.05, 3  # A smaller mean share of drops is repaired, not avoided.
_OVERFLOW_CUT = 0.9  # An overflow without a backlog leaves at least this share of the rate.
_OVERFLOW_GROWTH = 3  # The limit then grows this many times faster, as it disturbs nobody else.


class PathMode(Enum):
    """What last limited a path. `PathLimit._step` makes every transition, once an interval.

    From any mode, a standing queue leads to DRAIN, a receiver that reads too slowly to
    HOST_LIMITED, and loss that the sender causes to LOSS_LIMITED. Each of these cuts the limit.
    DRAIN becomes QUEUE_LIMITED when the queue is empty. In the three LIMITED modes the limit grows
    again with each interval that is clear, which means that it had no late poll and no rising loss.

    Until its first cut a path is in start-up, to which it never returns. It is in START_UP after a
    clear interval, in START_UP_QUEUED while a queue stands that the sender sends too little to have
    made, and otherwise, as at first, in START_UP_PAUSED.
    """

    START_UP = auto()
    START_UP_PAUSED = auto()
    START_UP_QUEUED = auto()
    DRAIN = auto()
    QUEUE_LIMITED = auto()
    LOSS_LIMITED = auto()
    HOST_LIMITED = auto()


class PathLimit:
    """One receiver's limit, which grows until the path is congested and then falls to what passed.

    Call `add` with each of the receiver's samples and `end_drain` once a poll, then read `limit`.
    """

    def __init__(self, rate: float, cap: float) -> None:
        self.mode = PathMode.START_UP_PAUSED
        self.limit = rate
        self.capacity = 0.0  # The rate that the path has been seen to take, baseline loss included.
        self.delivered = 0.0  # The best rate received since the last cut, after all loss.
        self.heard_at = self.congested_at = -math.inf
        self.queue, self.loss = QueueEstimator(), LossEstimator()
        self._cap = cap
        self._samples: deque[PathSample] = deque(maxlen=3)  # The ends of the last two intervals.
        self._growth_seconds = 0.0  # How far the limit has come along `_gain`.
        self._peak = 0.0  # The highest capacity at which the path was congested.
        self._floor = 0.0  # A drain stops here, or a flow that fills the queue would starve us.
        self._queued_seconds = self._overload_seconds = 0.0  # How long each has lasted.
        self._drain_end = (math.inf, 0.0)  # When the queue should be empty, and the limit then.
        self._backlog_bits = _BACKLOG_BITS
        self._overflow = 0.0  # The share of datagrams that has lately found the socket full.
        self._growth_speed = 1
        self._passed_before = 0.0  # The rate that got through in the interval before this one.
        self._link_shared, self._trusts_trains = False, True

    @property
    def starting(self) -> bool:
        """The path is in one of the start-up modes, so it may take far more than it has."""
        return self.mode in (PathMode.START_UP, PathMode.START_UP_PAUSED, PathMode.START_UP_QUEUED)

    def takes(self, rate: float) -> bool:
        """Return whether the path can keep up with `rate`, as far as is known."""
        return self.starting or max(self.capacity, self.delivered) >= rate

    def end_drain(self, now: float) -> None:
        """Raise the limit once a drain has had time to empty the queue, without a sample."""
        when, limit = self._drain_end
        if self.mode is PathMode.DRAIN and now >= when:
            self.limit = min(max(self.limit, limit), self._cap)

    def add(self, sample: PathSample, now: float, rate: float, probe: LossProbe | None) -> None:
        """Take a sample, given the group's current rate and its latest loss probe."""
        self.heard_at = now
        if not self._samples:
            self.queue.add(sample)
            self._samples.append(sample)
            return
        last = self._samples[-1]
        if sample.sent_at - last.sent_at < _INTERVAL_SECONDS:
            return
        self.queue.add(sample)
        if sample.sent_datagrams - last.sent_datagrams < _INTERVAL_DATAGRAMS:
            if sample.paced_seconds == last.paced_seconds:
                self._samples.clear()  # Idle time would lower the rates of the next interval.
                self._samples.append(sample)
            return
        self._samples.append(sample)
        interval = Interval(last, sample)
        if interval.send_rate > 0:
            self.mode = self._step(interval, min(last.backlog, sample.backlog), rate, probe)
            self.limit = min(max(self.limit, LOWEST_LIMIT), self._cap)
            passed = min(interval.arrival_rate, interval.send_rate)
            self._passed_before = passed * self.loss.carried(interval)
            both = Interval(self._samples[0], sample)
            received = min(both.read_rate, both.arrival_rate, both.send_rate) * both.received_share
            self.delivered = received if self.congested_at == now else max(self.delivered, received)

    def _step(
        self, interval: Interval, backlog: float, rate: float, probe: LossProbe | None
    ) -> PathMode:
        """Adjust the limit to one interval, and return the next mode."""
        empty, full = self.queue.thresholds(max(self.capacity, min(self.limit, rate)))
        if self.starting and self.limit >= self._cap and self.queue.link_rate:
            # On a link as fast as the cap a late burst never drains. Trains show a slower link.
            as_fast = _ABOUT * self.queue.link_rate >= self._cap
            full += catch_up_at(self._cap) if as_fast else CATCH_UP_SECONDS
        queued = self.mode in (PathMode.DRAIN, PathMode.START_UP_QUEUED)
        if self.queue.standing > (empty if queued else full):
            return PathMode.DRAIN if self._cut_for_queue(interval) else PathMode.START_UP_QUEUED
        if self._cut_for_host(interval, backlog, rate):
            return PathMode.HOST_LIMITED
        late = self.queue.latest > full
        if late and self.starting:  # One late poll may be chance, so only stop growing.
            self.limit = min(self.limit, max(rate, self.capacity))
        if not late and (interval.send_rate >= _UNUSED * rate or interval.paced >= _PACED):
            self._queued_seconds = self._overload_seconds = 0.0
            if self._cut_for_loss(interval, probe):
                return PathMode.LOSS_LIMITED
            if not self.loss.rising:
                self._grow(interval)
        if self.starting:
            return PathMode.START_UP_PAUSED if late or self.loss.rising else PathMode.START_UP
        return PathMode.QUEUE_LIMITED if self.mode is PathMode.DRAIN else self.mode

    def _grow(self, interval: Interval) -> None:
        queue, loss = self.queue, self.loss
        passed = min(interval.arrival_rate, interval.send_rate)
        # Senders that overload a link together each take the others' loss for the baseline.
        may_grow = interval.paced > _PACED and (not loss.heavy or self.limit < self._peak)
        if self.starting:
            self.capacity = max(self.capacity, passed)
            if may_grow:
                self.limit = max(self.limit, _START_UP_GAIN * passed)
        else:
            if passed > _OUTDATED * self.limit and loss.carried(interval) == 1:
                self.capacity, self._growth_seconds = passed, 0.0
            in_use = _IN_USE_HOST_LIMITED if self.mode is PathMode.HOST_LIMITED else _IN_USE
            if may_grow and interval.send_rate > in_use * self.limit:
                speed = _PROMPT_SECONDS / (queue.round_trip + _POLL_SECONDS)
                speed = min(speed, _SHARED_GROWTH if self._link_shared else 1.0)
                speed *= self._growth_speed
                self._growth_seconds += min(interval.seconds, _MAX_GROWTH_STEP) * speed
            self.limit = self.capacity * _gain(self._growth_seconds)
            if self.limit > _MAX_GAIN * self.capacity:
                self.capacity, self._growth_seconds = max(self.capacity, passed), _RESUME_SECONDS
                self._link_shared = False
        no_trains = queue.settled and queue.link_rate is None
        unchecked_cap = no_trains and interval.send_rate > _NEAR_CAP * self._cap
        urgent = self.mode is PathMode.LOSS_LIMITED or loss.doubtful or unchecked_cap
        loss.check_baseline(interval.end, urgent=urgent)

    def _cut_for_queue(self, interval: Interval) -> bool:
        """Send less than gets through, so that the queue drains. Return whether it cut."""
        queue, loss = self.queue, self.loss
        if not loss.has_baseline and interval.send_rate < _ABOUT * self._floor:
            loss.learn(LossCount.of(interval))
        loss.reset()
        through = interval.arrival_rate
        if loss.has_baseline or through >= _ABOUT * (queue.link_rate or 0.0):
            through *= loss.carried(interval)
        busy = interval.paced + interval.blocked >= _BUSY
        if not busy and through >= _OVERLOADED * interval.send_rate:
            # A sender with little to send neither made this queue nor measures the link.
            if self.starting:
                return False
            through = max(through, self.capacity)
        self._note_congestion(through)
        self._set_floor(interval, through)
        seconds = max(_DRAIN_SECONDS, _DRAIN_ROUND_TRIPS * queue.round_trip)
        share = min(max(1 - queue.latest / seconds, _DRAIN_LEAST), _DRAIN_MOST)
        self._leave_room(through)
        self.limit = max(self.capacity * share, self._floor)
        self._drain_end = (self.heard_at + queue.latest / (1 - share), _DRAIN_MOST * self.capacity)
        return True

    def _cut_for_host(self, interval: Interval, backlog: float, rate: float) -> bool:
        """Send less than the receiver reads, if it is behind. Return whether it cut."""
        if interval.dropped:  # Its socket buffer is smaller than was assumed.
            self._backlog_bits = max(_BACKLOG_CUT * self._backlog_bits, _MIN_BACKLOG_BITS)
        self._overflow += (interval.dropped / interval.sent - self._overflow) / _OVERFLOW_WEIGHT
        behind = backlog > max(_BACKLOG_SECONDS, self._backlog_bits / interval.send_rate)
        if not (behind or (interval.dropped and self._overflow > _OVERFLOW)):
            return False
        kept = max(1 - interval.dropped / interval.sent, MIN_PASSED)
        through = min(interval.read_rate, interval.send_rate) * kept
        if interval.paced < _PACED:
            through = max(through, min(self.capacity, interval.read_rate) * kept)
        if behind:
            self._note_congestion(through)
        else:
            # A small buffer overflows at any rate when its reader has to wait for a CPU, so one
            # interval says little. A reader that is really slower is cut again in the next.
            used = min(self.limit, rate, max(self.capacity, interval.send_rate))
            self._note_congestion(max(through, _OVERFLOW_CUT * used))
            self._growth_speed = _OVERFLOW_GROWTH
        self.limit = _HOST_CUT * self.capacity
        return True

    def _cut_for_loss(self, interval: Interval, probe: LossProbe | None) -> bool:
        """Send what gets through, if the sender causes loss. Return whether it cut."""
        through = self.loss.add(interval, probe)
        fits = (self.queue.link_rate or math.inf) / interval.send_rate
        slower = fits < (_SLOWER_LINK_RISING if self.loss.rising else _SLOWER_LINK)
        if slower and interval.received_share < _LINK_TOLERANCE * fits:
            # Trains arrive more slowly than we send and the difference is lost, so skip the probe.
            self.loss.reset(baseline=not self.loss.rising or self.loss.doubtful)
            through = self.queue.link_rate
        if through is None:
            return False
        self._note_congestion(through)
        self._floor = min(self._fair_share(), self.capacity)
        self._leave_room(self.capacity)
        self.limit = self.capacity
        return True

    def _note_congestion(self, through: float) -> None:
        self.capacity = max(through, LOWEST_LIMIT)
        self._peak = max(self._peak, self.capacity)
        self._growth_seconds, self._growth_speed, self.congested_at = 0.0, 1, self.heard_at

    def _fair_share(self) -> float:
        return _FAIR_SHARE * min(self._peak, self.queue.link_rate or math.inf)

    def _set_floor(self, interval: Interval, through: float) -> None:
        """Move the floor towards a fair share of the link, unless that overloads the link."""
        share = self._fair_share()
        highest = _FLOOR_GAIN * self._floor if self._queued_seconds else share
        self._queued_seconds += interval.seconds
        lasting = self._queued_seconds > _DRAIN_SECONDS
        if through < _OVERLOADED * interval.send_rate:
            # A TCP flow overloads the link briefly as it starts. If that lasts, there is no room.
            self._overload_seconds += interval.seconds
            if lasting and interval.send_rate < _NEAR_FLOOR * self._floor:
                self._trusts_trains = False
            room = _OVERLOADED * through
            if self._overload_seconds >= _BRIEF_SECONDS:
                self._peak = through
            elif through > _BRIEF_PASSED * interval.send_rate:
                room = max(room, _BRIEF_FLOOR * share)
            share = min(share, room)
        else:  # An overload is forgotten half as fast as it builds up.
            self._overload_seconds = max(self._overload_seconds - interval.seconds / 2, 0.0)
            if lasting and self._trusts_trains and self.queue.link_rate:
                share = _FAIR_SHARE * self.queue.link_rate
        self._floor = min(highest, share)

    def _leave_room(self, through: float) -> None:
        """Set the capacity to `through`, or to less if the link also carries other traffic."""
        # A link that passes whole bursts at once, as Wi-Fi does, looks far faster than it is.
        link = self.queue.link_rate or math.inf
        # One slow interval after a full one may only be a host that stood still.
        lately = max(through, self._passed_before)
        self._link_shared = link < _PLAUSIBLE_LINK * self._peak and lately < _SHARED_BELOW * link
        ours = min(_SHARED_CUT * through, _SHARED_MOST * link) if self._link_shared else through
        self.capacity = max(ours, self._floor)


def _gain(seconds: float) -> float:
    """Return the limit over the capacity: it starts just below 1, and rises slowly, then faster."""
    return 0.99 + 0.1 * seconds + 0.5 * seconds**3
