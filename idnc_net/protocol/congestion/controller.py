"""One sending rate for a group, from a limit for each receiver. See docs/rate-control.md."""

import math
from collections.abc import Collection

from idnc_net.protocol.congestion.loss import LossProbe
from idnc_net.protocol.congestion.path import LOWEST_LIMIT, PathLimit, PathMode
from idnc_net.protocol.congestion.sample import CATCH_UP_SECONDS, PathSample, catch_up_at

_INITIAL_RATE = 50e6
KEEPS_UP = 0.45  # A receiver that takes this share of the best one's rate is waited for.
_SLOW_SECONDS = 1.0  # One that takes less for this long is slow.
_RECOVERED = 0.7  # It stays slow until it takes this share.
_FRESH_SECONDS = 0.5  # A path is out of date if it was last heard this long before the latest.
_EXPLORE_SECONDS = 0.5  # Paths in start-up may outrun congested ones for this long in all.
_PROBE_SECONDS, _PROBE_PAUSE = 1.0, 1.0  # These bound a loss probe and the pause after it.
_SILENT_GAPS, _SILENT_ROUND_TRIPS = 8, 3  # A silence exceeds this many usual gaps and round trips.
_GAP_WEIGHT = 8  # The usual gap between samples, in polls, is a mean over this many gaps.
_BACK_OFF = 0.8  # Each poll in a silence multiplies the rate by this.
_RECOVERY = 4  # Each answered poll multiplies it by this, until it is back at the limit.


class RateController:
    """Chooses a sender's rate from its receivers' answers to polls. It reads no clock itself.

    `cap` is the highest and the starting rate, or None. With `follow_slowest` the rate suits every
    receiver that is served; without it, those far behind the best are left out.

    Call `handle_sample` for each answer, `update` once for each routine poll whether or not it was
    answered, and `forget` when a receiver leaves. After `update`, read `rate`, `slow` and `outrun`;
    do not change them. A member is any number that names a receiver, and `now` is in seconds on
    the clock of `PathSample.sent_at`.
    """

    def __init__(self, cap: float | None, *, follow_slowest: bool) -> None:
        self.rate = _INITIAL_RATE if cap is None else cap
        """Bits a second on the wire; always positive, and never above the cap."""
        self.slow: set[int] = set()
        """The members that have for a while been unable to keep up with the best served one."""
        self._cap = math.inf if cap is None else cap
        self._follow_slowest = follow_slowest
        self._limit = self.rate  # The rate before a loss probe or a silence lowers it.
        self._paths: dict[int, PathLimit] = {}
        self._behind_since: dict[int, float] = {}
        self._explored_seconds = 0.0
        self._probe: LossProbe | None = None
        self._updated_at = -math.inf
        self._unanswered, self._usual_gap, self._silence_factor = 0, 1.0, 1.0

    @property
    def outrun(self) -> set[int]:
        """The members for which the rate is too high, whether or not they are yet in `slow`."""
        return set() if self._follow_slowest else set(self._behind_since)

    @property
    def catch_up(self) -> float:
        """The seconds that a sender that wakes late may make up."""
        return catch_up_at(self._cap) if self.rate >= self._cap else CATCH_UP_SECONDS

    def handle_sample(self, member: int, sample: PathSample, now: float) -> None:
        """Take one answer to a poll. Each member's samples must come in the order of the polls."""
        if member not in self._paths:
            self._paths[member] = PathLimit(self._limit, self._cap)
        self._paths[member].add(sample, now, self.rate, self._probe)

    def forget(self, member: int) -> None:
        """Drop all that is known of a member, if anything. Its next sample starts a new path."""
        self._paths.pop(member, None)
        self._behind_since.pop(member, None)
        self.slow.discard(member)

    def update(self, served: Collection[int], now: float) -> None:
        """Set `rate`, `slow` and `outrun`, given the members that the sender now sends data for."""
        paths = [self._paths[member] for member in served if member in self._paths]
        elapsed = min(now - self._updated_at, _FRESH_SECONDS)
        if paths:
            latest = max(path.heard_at for path in paths)
            fresh = [path for path in paths if path.heard_at >= latest - _FRESH_SECONDS]
            for path in paths:
                path.end_drain(now)
            best = max(min(path.delivered, path.capacity) for path in fresh)
            self._find_slow(best, now)
            followed = paths if self._follow_slowest else self._keeping_up(fresh, best, elapsed)
            self._limit = min(path.limit for path in followed)
            self._track_silence(latest, min(path.queue.round_trip for path in fresh), now)
            rate = min(self._limit, self._run_probe(paths, now)) * self._silence_factor
            self.rate = min(max(rate, LOWEST_LIMIT), self._cap)
        self._updated_at = now

    def _keeping_up(self, paths: list[PathLimit], best: float, elapsed: float) -> list[PathLimit]:
        followed = [path for path in paths if path.takes(KEEPS_UP * best)]
        # Only going faster can show that some would take far more than the first to be congested.
        host_limited = any(path.mode is PathMode.HOST_LIMITED for path in followed)
        if self._explored_seconds < _EXPLORE_SECONDS and not host_limited:
            growing = [path.limit for path in followed if path.mode is PathMode.START_UP]
            needed = KEEPS_UP * max(growing, default=0.0)
            if not all(path.takes(needed) for path in followed):
                self._explored_seconds += elapsed
                return [path for path in followed if path.takes(needed)]
        return followed

    def _find_slow(self, best: float, now: float) -> None:
        for member, path in self._paths.items():
            share = _RECOVERED if member in self.slow else KEEPS_UP
            if path.takes(share * best):
                self._behind_since.pop(member, None)
                self.slow.discard(member)
            # One stall is not slowness: the path must still be congested at the end of the time.
            elif path.congested_at - self._behind_since.setdefault(member, now) >= _SLOW_SECONDS:
                self.slow.add(member)

    def _run_probe(self, paths: list[PathLimit], now: float) -> float:
        """Start or end the loss probe that all paths share. Return its rate, or else infinity."""
        wanted = min(path.loss.probe_rate for path in paths)
        probe = self._probe
        if probe is not None and probe.end == math.inf:
            if wanted < math.inf and now - probe.start < _PROBE_SECONDS:
                return probe.rate
            probe.end = now
        elif wanted < math.inf and (
            probe is None
            or now - probe.end >= _PROBE_PAUSE
            or any(path.congested_at >= probe.start for path in paths)
        ):
            self._probe = LossProbe(wanted, now)
            return wanted
        return math.inf

    def _track_silence(self, heard_at: float, round_trip: float, now: float) -> None:
        """Back off while nobody answers. It counts polls, so that an idle sender keeps its rate."""
        if heard_at >= self._updated_at:
            gap = min(self._unanswered, _SILENT_GAPS) + 1
            self._usual_gap += (gap - self._usual_gap) / _GAP_WEIGHT
            self._unanswered, self._silence_factor = 0, min(_RECOVERY * self._silence_factor, 1.0)
            return
        self._unanswered += 1
        overdue = now - heard_at > _SILENT_ROUND_TRIPS * round_trip
        if overdue and self._unanswered > _SILENT_GAPS * self._usual_gap:
            least = LOWEST_LIMIT / self._limit / 2
            self._silence_factor = max(_BACK_OFF * self._silence_factor, least)
