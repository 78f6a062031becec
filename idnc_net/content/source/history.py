"""How one served entry has changed lately, and so when to send it again."""

import math

from idnc_net.content.fs.files import COARSEST_TIME
from idnc_net.content.source.snapshot import Snapshot
from idnc_net.records import dataclass

FORGET_SECONDS = 600.0
"""Seconds without a change after which an entry counts as one that never changed."""
_LONGEST_REST = 60.0
_FIRST_DELAY, _LONGEST_DELAY = 5, 30
"""The bounds of `History.retry_delay`, counted in rescans."""
_BYTES_PER_SECOND = 10**7
"""A busy file is sent at no more than this on average. One that grows faster is being copied in."""


@dataclass
class History:
    """What `TreeWatch` knows of one changed entry. It calls `change` at each change that it sees.

    Times are seconds on the watcher's clock, except `latest_time`.
    """

    changed_at: float
    index: int | None = None
    """Its place in the latest scan; None while it is absent."""
    waiting_since: float | None = None
    """When it first differed from the state that was taken for sending; None if it does not."""
    gap: float = 0.0
    """The longest time between two of its changes."""
    taken_at: float = -math.inf
    streak: int = 0
    """How often in a row it was taken, or tried, without having come to rest."""
    retry_at: float = -math.inf
    size: int = -1
    grew: bool = False
    latest_time: float = -math.inf
    """The latest modification time that it has had, in nanoseconds."""
    needs_digest: bool = False
    """A receiver may hold other content under the same size and time."""
    failed_transfer: bool = False
    """It has ended a transfer, by changing or by being unreadable."""
    snapshot: Snapshot | None = None
    """The state to send. None for the file as it is on disk."""
    earlier_snapshot: Snapshot | None = None
    """An earlier state of a large file, which shows whether the file only grows."""
    left_out: bool = False
    warned: bool = False

    @property
    def taken(self) -> bool:
        """Whether a change of it has been sent before."""
        return self.taken_at > -math.inf

    @property
    def is_in_doubt(self) -> bool:
        """Whether it is absent, but has not yet stayed so for a second look."""
        return self.index is None and self.waiting_since is not None

    def change(self, now: float) -> None:
        self.gap, self.changed_at = max(self.gap, now - self.changed_at), now
        if self.waiting_since is None:
            self.waiting_since = now

    def describe(self, size: int, time: int) -> None:
        """Note a file's new size and modification time."""
        margin = COARSEST_TIME if size == self.size else 0
        self.needs_digest = time <= self.latest_time + margin
        self.grew, self.size, self.latest_time = size > self.size, size, max(time, self.latest_time)

    def has_rested(self, now: float, least: float) -> bool:
        """Whether it has been still for clearly longer than it usually is between changes."""
        usual = min(3 * self.gap, FORGET_SECONDS if self.failed_transfer else _LONGEST_REST)
        return now > self.changed_at and now - self.changed_at >= max(least, usual)

    def retry_delay(self, rescan: float) -> float:
        """How long to leave a busy entry alone. It doubles, so that a log causes few transfers."""
        rescans = min(_FIRST_DELAY << min(self.streak, 8), _LONGEST_DELAY)
        return max(rescans * rescan, self.size / _BYTES_PER_SECOND)

    def is_due(self, now: float, rescan: float) -> bool:
        """Whether it should be sent although it has not come to rest."""
        since = self.taken_at if now > self.changed_at else self.waiting_since
        return since is not None and now - since >= self.retry_delay(rescan)
