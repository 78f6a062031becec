"""Decides who is too slow to wait for, and when they are served again."""

from collections.abc import Callable

from idnc_net.protocol.sender.member import Behind, Member
from idnc_net.protocol.sender.open_windows import Flight
from idnc_net.protocol.settings import Slow
from idnc_net.protocol.wire.control import Stage

_HOLD_UP = {"catch-up": 1.0, "wait": 1.0, "drop": 3.0}
"""Seconds of idle link that a member may cause. Dropping cannot be undone, so it waits longer."""
_FORGIVENESS = 0.5

REASONS = {
    Behind.SILENT: "it stopped answering",
    Behind.BUSY: "it cannot store the data as fast as the others",
    Behind.RATE: "its link is much slower than the others'",
}


class Stragglers:
    def __init__(
        self,
        policy: Slow,
        active: dict[int, Member],
        flight: Flight,
        on_slow: Callable[[Member, Behind, float], None],
        on_return: Callable[[Member], None],
    ) -> None:
        self._limit = _HOLD_UP[policy]
        self._active = active
        self._flight = flight
        self._on_slow = on_slow
        self._on_return = on_return

    def served(self) -> list[int]:
        """The members that the sender now works for."""
        return [n for n, m in self._active.items() if not m.behind and m.stage < Stage.COMMITTING]

    def review(self, congested: set[int], elapsed: float, idle: float, now: float) -> None:
        """Once a tick: `idle` of the `elapsed` seconds passed with nothing to send."""
        served = self.served()
        holding = self._holding_up(served)
        for number in served:
            member = self._active[number]
            if number in holding:
                member.held_up += idle
            member.held_up = max(0.0, member.held_up - _FORGIVENESS * (elapsed - idle))
            if member.held_up >= self._limit:
                member.held_up = 0.0
                self._on_slow(member, Behind.SILENT if member.quiet else Behind.BUSY, now)
            elif number in congested and not congested.issuperset(served):
                self._on_slow(member, Behind.RATE, now)
        others_done = all(self._active[number].quiet for number in self.served())
        for number, member in list(self._active.items()):
            if member.behind is None or member.quiet:
                continue
            recovered = member.behind is Behind.RATE and number not in congested
            if others_done or recovered or member.behind is Behind.SILENT:
                self._on_return(member)

    def _holding_up(self, served: list[int]) -> set[int]:
        """Those whose silence or disk keeps the oldest window open while another could go on."""
        windows = [window for window in self._flight.windows.values() if window.pooled]
        if self._flight.pool or not windows:
            return set()
        if all(any(number in window.pending for window in windows) for number in served):
            return set()
        oldest = windows[0]
        return {n for n in oldest.pending if n in oldest.busy or self._active[n].quiet}
