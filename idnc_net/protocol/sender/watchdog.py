"""Ends the waits that reports and polls would otherwise keep alive without progress."""

from collections import defaultdict
from collections.abc import Iterator

from idnc_net.protocol.sender.members import Change, Member, State
from idnc_net.protocol.sender.open_windows import OpenWindows
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.wire.control import Report, Step
from idnc_net.records import dataclass

_DISK_PATIENCE = 20
"""A disk or an encoder that does nothing for this many timeouts is taken to hang."""
_SLOWEST_DISK, _SLOWEST_MANIFEST = 1e6, 100
"""Bytes a second, of data and of the manifest, at which a receiver may prepare and commit."""


@dataclass
class _Clocks:
    """Seconds for which one member has been in each kind of trouble."""

    out_of_step: float = 0.0  # Its reports ignore polls, or take back an ACK.
    starved: float = 0.0  # It is sent repairs and gains no packet.
    stuck: float = 0.0  # It waits for its disk.
    reported_at: float = 0.0
    gained: int = -1
    progress: tuple[int, ...] = ()


class Watchdog:
    """Watches the members and the sender's own jobs. A pipe, at either end, may pause for ever."""

    def __init__(
        self,
        timeout: float,
        active: dict[int, Member],
        supply: Supply,
        windows: OpenWindows,
        poller: Poller,
    ) -> None:
        self.failure: str | None = None
        """Set when the sender's own disk or encoder hangs."""
        self._timeout, self._active, self._supply = timeout, active, supply
        self._windows, self._poller = windows, poller
        self._clocks: dict[int, _Clocks] = defaultdict(_Clocks)
        self._jobs: dict[SentWindow, float] = {}

    def forget(self, member: Member) -> None:
        """Start afresh with a member whose state has changed."""
        if member.number not in self._active:
            self._clocks.pop(member.number, None)
        elif clocks := self._clocks.get(member.number):
            clocks.starved = 0.0

    def check_report(self, member: Member, report: Report, now: float) -> Change | None:
        """Look at a report before it is taken. Returns a verdict if the two ends have lost step."""
        clocks = self._clocks[member.number]
        first_needed = (report.need or ())[:1]  # Later ranges may be rounded up.
        takes_back = report.step < member.step or any(w not in member.need for w in first_needed)
        if takes_back or (member.number in self._poller.quiet and report.poll is None):
            # A pause between reports is silence, which has its own verdict.
            clocks.out_of_step += min(now - clocks.reported_at, 1.0, self._timeout / 2)
        elif report.poll is not None and report.need is not None:
            clocks.out_of_step = 0.0
        clocks.reported_at = now
        if clocks.out_of_step <= self._timeout:
            return None
        reason = (
            f"its reports arrive but have not matched the polls for {self._timeout:g} s: "
            "multicast does not reach it, or something forges datagrams"
        )
        return Change(member, State.FAILED, reason)

    def review(self, relays: list[Member], elapsed: float, *, held_back: bool) -> Iterator[Change]:
        """Once a tick: yield a verdict for each member that has made no progress for too long.

        Members that are `held_back` may wait long for repairs that have been planned.
        """
        elapsed = min(elapsed, self._timeout / 2)  # More means that this process was stopped.
        windows = self._windows.with_views()
        busy = set().union(*map(self._windows.busy_with, self._windows.by_index.values()))
        sent = (w for w in windows if w.phase is not Phase.PLANNING and not w.first_round_is_shared)
        repaired = set().union(*(window.repaired for window in sent if not held_back))
        for member in [*self._active.values(), *relays]:
            number = member.number
            owed = number in repaired and number not in busy and number not in self._poller.quiet
            is_active = number in self._active or member.is_relay
            if is_active and (
                reason := self._check(member, elapsed, owed=owed, busy=number in busy)
            ):
                yield Change(member, State.FAILED, reason)
        working = (Phase.PLANNING, Phase.FILLING) if self._supply.rewindable else (Phase.PLANNING,)
        self._jobs = {w: self._jobs.get(w, 0.0) + elapsed for w in windows if w.phase in working}
        for window, seconds in self._jobs.items():
            if seconds > _DISK_PATIENCE * self._timeout:
                work = "reading the source" if window.phase is Phase.FILLING else "the encoder"
                self.failure = f"{work} has made no progress for {seconds:.0f} s"

    def _check(self, member: Member, elapsed: float, *, owed: bool, busy: bool) -> str | None:
        clocks, layout = self._clocks[member.number], self._windows.layout
        progress = member.step, member.need.total, member.held
        gained, advanced = member.gained > clocks.gained, progress != clocks.progress
        clocks.gained, clocks.progress = member.gained, progress
        clocks.starved = 0.0 if gained or busy else clocks.starved + elapsed * owed
        if clocks.starved > self._timeout:
            return (
                f"polls reach it, but no data has for {self._timeout:g} s: the link damages or "
                "drops large datagrams; try a lower --mtu"
            )
        if member.is_relay:
            return None
        allowed = _DISK_PATIENCE * self._timeout
        comparing = member.step == Step.DATA and not member.compared
        unserved = member.step == Step.DATA and not self._windows.by_index  # Yet it does not end.
        if comparing or unserved or member.step in (Step.PREPARING, Step.COMMITTING):
            busy = True
            allowed += (layout.size or 0) / _SLOWEST_DISK + layout.manifest / _SLOWEST_MANIFEST
        clocks.stuck = 0.0 if gained or advanced else clocks.stuck + elapsed * busy
        if clocks.stuck > allowed and self._supply.rewindable and not member.ordered:
            return f"it has been waiting for its disk for {clocks.stuck:.0f} s"
        return None
