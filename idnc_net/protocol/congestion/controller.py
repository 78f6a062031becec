"""One sending rate for a group, from a limit for each receiver. See docs/rate-control.md."""

import math
from collections.abc import Collection

from idnc_net.protocol.congestion.loss import Trial
from idnc_net.protocol.congestion.path import MIN_RATE, PathLimit
from idnc_net.protocol.congestion.sample import PathSample

INITIAL_RATE = 50e6
_KEEPS_UP = 0.45
"""A receiver that takes this share of the best one's rate is waited for."""
_RECOVERED = 0.7
_SLOW_SECONDS = 1.0
_FRESH_SECONDS = 0.5
_EXPLORE_SECONDS = 0.5
_TRIAL_SECONDS = 1.0
_TRIAL_REST = 1.0
_PATIENCE = 8
"""How many of the usual gaps between reports make a silence."""


class RateController:
    """Follows the slowest receiver that is not far behind the best, or the slowest of all."""

    def __init__(self, cap: float | None, *, follow_slowest: bool) -> None:
        self._cap = math.inf if cap is None else cap
        self._follow_slowest = follow_slowest
        self._steady = self._rate = INITIAL_RATE if cap is None else cap
        self._paths: dict[int, PathLimit] = {}
        self._behind_since: dict[int, float] = {}
        self._slow: set[int] = set()
        self._explored = 0.0
        self._trial: Trial | None = None
        self._updated_at = -math.inf
        self._unanswered = 0
        self._usual_gap = 1.0
        self._brake = 1.0

    @property
    def rate(self) -> float:
        """Bits a second on the wire; never above the cap."""
        return self._rate

    @property
    def slow(self) -> set[int]:
        """Receivers that have for a while been unable to keep up with the fastest served ones."""
        return self._slow

    @property
    def outrun(self) -> set[int]:
        """Receivers that the rate leaves behind, whether or not they are yet named as slow."""
        return set() if self._follow_slowest else set(self._behind_since)

    def handle_sample(self, member: int, sample: PathSample, now: float) -> None:
        path = self._paths.get(member)
        if path is None:
            path = self._paths[member] = PathLimit(self._steady, self._cap)
        path.add(sample, now, self._rate, self._trial)

    def forget(self, member: int) -> None:
        self._paths.pop(member, None)
        self._behind_since.pop(member, None)
        self._slow.discard(member)

    def update(self, served: Collection[int], now: float) -> None:
        """Set the rate for the receivers that the sender now works for. Call once a poll."""
        paths = [self._paths[member] for member in served if member in self._paths]
        elapsed = min(now - self._updated_at, _FRESH_SECONDS)
        if paths:
            latest = max(path.heard_at for path in paths)
            fresh = [path for path in paths if path.heard_at >= latest - _FRESH_SECONDS]
            for path in paths:
                path.expire(now)
            best = max(min(path.delivered, path.capacity) for path in fresh)
            self._name_slow(best, now)
            followed = paths if self._follow_slowest else self._within_reach(fresh, best, elapsed)
            self._steady = min(path.limit for path in followed)
            self._heed_silence(latest, min(path.round_trip for path in fresh), now)
            rate = min(self._steady, self._try_loss(paths, now)) * self._brake
            self._rate = min(max(rate, MIN_RATE), self._cap)
        self._updated_at = now

    def _within_reach(self, paths: list[PathLimit], best: float, elapsed: float) -> list[PathLimit]:
        followed = [path for path in paths if path.takes(_KEEPS_UP * best)]
        # Only going faster can show that some would take far more than the first to fill up.
        held = [path for path in followed if not path.starting]
        if held and self._explored < _EXPLORE_SECONDS and not any(p.host_bound for p in held):
            free = [path for path in followed if path.starting and path.clear]
            reach = _KEEPS_UP * max((path.limit for path in free), default=0.0)
            if not all(path.takes(reach) for path in held):
                self._explored += elapsed
                return [path for path in followed if path.takes(reach)]
        return followed

    def _name_slow(self, best: float, now: float) -> None:
        for member, path in self._paths.items():
            share = _RECOVERED if member in self._slow else _KEEPS_UP
            if path.takes(share * best):
                self._behind_since.pop(member, None)
                self._slow.discard(member)
            # One stall is not slowness: it must still be congested at the end of the time.
            elif path.congested_at - self._behind_since.setdefault(member, now) >= _SLOW_SECONDS:
                self._slow.add(member)

    def _try_loss(self, paths: list[PathLimit], now: float) -> float:
        """The rate of the trial under way, if any. One trial serves all who want it."""
        wanted = min((path.trial_rate or math.inf for path in paths), default=math.inf)
        trial = self._trial
        if trial is not None and trial.end == math.inf:
            if wanted < math.inf and now - trial.start < _TRIAL_SECONDS:
                return trial.rate
            trial.end = now
        elif wanted < math.inf and (
            trial is None
            or now - trial.end >= _TRIAL_REST
            or any(path.congested_at >= trial.start for path in paths)
        ):
            self._trial = Trial(wanted, now)
            return wanted
        return math.inf

    def _heed_silence(self, heard_at: float, round_trip: float, now: float) -> None:
        """Counts polls, not time, so that a sender with nothing to say keeps its rate."""
        if heard_at >= self._updated_at:
            self._usual_gap += (min(self._unanswered, _PATIENCE) + 1 - self._usual_gap) / 8
            self._unanswered = 0
            self._brake = min(4 * self._brake, 1.0)
            return
        self._unanswered += 1
        if self._unanswered > _PATIENCE * self._usual_gap and now - heard_at > 3 * round_trip:
            self._brake = max(0.8 * self._brake, MIN_RATE / self._steady / 2)
