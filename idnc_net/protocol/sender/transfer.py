"""A transfer that has started: it takes members' reports and keeps them served."""

from collections.abc import Callable

from idnc_net.protocol import limits
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.sender import verdict
from idnc_net.protocol.sender.member import Behind, Member
from idnc_net.protocol.sender.members import Roster
from idnc_net.protocol.sender.open_windows import Flight
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.planner import Planner
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.scheduler import Dispatcher
from idnc_net.protocol.sender.stragglers import REASONS, Stragglers
from idnc_net.protocol.sender.supply.base import Supply, Workshop
from idnc_net.protocol.sender.window import Phase
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire.control import Report, Stage, Welcome

_DISK_PATIENCE = 20
"""A disk or an encoder that does nothing for this many timeouts is taken to hang."""
_SLOWEST_DISK, _SLOWEST_MANIFEST = 1e6, 100
"""Bytes a second, of data and of the manifest, at which a receiver may prepare and commit."""


class Campaign:
    def __init__(
        self,
        layout: Layout,
        supply: Supply,
        settings: SenderSettings,
        roster: Roster,
        poller: Poller,
        transmitter: Transmitter,
        on_failure: Callable[[str, float], None],
        now: float,
    ) -> None:
        self.layout = layout
        self._supply = supply
        self._timeout = settings.timeout
        self._policy = settings.slow_policy(rewindable=supply.rewindable)
        self._roster = roster
        self._on_failure = on_failure
        self._poller = poller
        self._transmitter = transmitter
        self._controller = transmitter.controller
        self._idle_seconds = transmitter.idle_seconds(now)
        active, outbox = roster.active, transmitter.outbox
        self._flight = Flight(layout, active, Planner(settings), poller, outbox, on_failure)
        supply.start(Workshop(self._flight, active, outbox, on_failure), now)
        self.dispatcher = Dispatcher(supply, self._flight, poller, transmitter, active)
        self._stragglers = Stragglers(self._policy, active, self._flight, self._lag, self.serve)

    @property
    def next_deadline(self) -> float:
        return min(self._flight.next_deadline, self._supply.next_deadline)

    @property
    def done(self) -> int:
        """Payload bytes that the members being served have, at the least."""
        if self.layout.size is None:
            unconfirmed = sum(w.size for w in self._flight.windows.values() if w.pooled)
            return self._supply.supplied - unconfirmed
        served = [member for member in self._roster.active.values() if not member.behind]
        served = served or list(self._roster.members.values())
        shares = (verdict.progress_of(member, self.layout) for member in served)
        return int(self.layout.size * min(shares, default=0.0))

    def advance(self, now: float) -> None:
        self._flight.advance(now)
        self._supply.advance(now)

    def serve(self, member: Member) -> None:
        member.behind, member.starved_since = None, None
        self._supply.include(member)

    def welcome(self, member: Member, now: float) -> None:
        layout, (start, first) = self.layout, member.entry
        welcome = Welcome(
            id=member.join.id,
            member=member.number,
            packet_size=layout.packet_size,
            window=layout.window,
            in_flight=layout.in_flight,
            storing=layout.storing,
            manifest=layout.manifest,
            size=layout.size,
            start=start,
            first=first,
            expiring=self._supply.expiring,
        )
        self._transmitter.tell(welcome, member.address, now)

    def release(self, member: Member, now: float) -> None:
        """The member has its verdict."""
        if member.status == "complete":
            member.need = Spans()
            self._flight.handle_report(member, None, (), now)
        self._flight.release(member)
        self._controller.forget(member.number)

    def handle_report(self, member: Member, report: Report, arrived: float, now: float) -> None:
        if self._has_strayed(member, report, now):
            self._roster.expel(
                member,
                "failed",
                f"its reports arrive but have not matched the polls for {self._timeout:g} s: "
                "multicast does not reach it, or something forges datagrams",
            )
            return
        if report.stage == member.stage == Stage.JOINED:
            self.welcome(member, now)
        before = member.stage, member.gained, member.need.count_below(self.layout.end)
        member.stage = max(member.stage, report.stage)
        member.ordered |= report.ordered
        member.partial |= report.partial
        if len(member.need.bounds) > limits.MAX_NEED_BOUNDS:
            member.need = Spans(member.need.covering(limits.MAX_NEED_BOUNDS // 4))
        if report.need is not None:
            member.need.keep_only(Spans(report.need))
        for start, end in Spans(report.done):
            member.need.remove(start, end)
        if report.gained > member.gained:
            member.gained, member.starved_since = report.gained, None
        if before != (member.stage, member.gained, member.need.count_below(self.layout.end)):
            member.stuck = 0.0
        if report.poll is not None and member.answered < report.poll <= self._poller.number:
            member.answered, member.quiet = report.poll, False
            if report.reading is not None:
                member.local_drops = report.reading.local_drops
                if sample := self._poller.sample(report.poll, report.reading, arrived):
                    self._controller.handle_sample(member.number, sample, now)
        self._flight.handle_report(member, report.poll, report.answers, now)
        self._supply.heard_from(member, now)

    def _has_strayed(self, member: Member, report: Report, now: float) -> bool:
        """Heartbeats would otherwise keep a transfer that can never finish alive at both ends."""
        first_needed = (report.need or ())[:1]  # Later ranges may be rounded up.
        takes_back = report.stage < member.stage or any(w not in member.need for w in first_needed)
        if takes_back or (member.quiet and report.poll is None):
            # A pause between reports is silence, which has its own verdict.
            member.astray += min(now - member.astray_at, 1.0, self._timeout / 2)
        elif report.poll is not None and report.need is not None:
            member.astray = 0.0
        member.astray_at = now
        return member.astray > self._timeout

    def review(self, elapsed: float, now: float) -> None:
        """Once a tick: who has gone quiet, who gets nothing, who is slow, and how fast to go."""
        quiet_below = self._poller.quiet_below(now)
        for member in list(self._roster.active.values()):
            if member.quiet or member.behind or not self._is_owed_repairs(member):
                member.starved_since = None
            if member.answered < quiet_below:
                member.quiet = True
                self._flight.stop_waiting_for(member)
            elif member.starved_since is not None and now - member.starved_since > self._timeout:
                self._roster.expel(
                    member,
                    "failed",
                    f"polls reach it, but no data has for {self._timeout:g} s: the link damages "
                    "or drops large datagrams; try a lower --mtu",
                )
        self._poller.age()
        self._controller.update(self._stragglers.served(), now)
        self._flight.outrun = self._controller.outrun
        before, self._idle_seconds = self._idle_seconds, self._transmitter.idle_seconds(now)
        idle = min(elapsed, self._idle_seconds - before)
        self._stragglers.review(self._controller.slow, elapsed, idle, now)
        self._watch_disks(min(elapsed, self._timeout), now)

    def _watch_disks(self, elapsed: float, now: float) -> None:
        """End the waits that reports and polls would keep alive for ever.

        A pipe, at either end, may pause for as long as it likes.
        """
        limit, rewindable = _DISK_PATIENCE * self._timeout, self._supply.rewindable
        whole = (self.layout.size or 0) / _SLOWEST_DISK + self.layout.manifest / _SLOWEST_MANIFEST
        busy = set().union(*(window.busy for window in self._flight.windows.values()))
        for member in list(self._roster.active.values()) if rewindable else ():
            if member.stage in (Stage.PREPARING, Stage.COMMITTING):
                member.stuck, allowed = member.stuck + elapsed, limit + whole
            else:
                member.stuck, allowed = member.stuck + elapsed * (member.number in busy), limit
            if member.stuck > allowed and not member.ordered:
                reason = f"it has been waiting for its disk for {member.stuck:.0f} s"
                self._roster.expel(member, "failed", reason)
        for window in self._flight.windows.values():
            reading = window.phase is Phase.FILLING and rewindable
            working = reading or window.phase is Phase.PLANNING
            window.stuck = window.stuck + elapsed if working else 0.0
            if window.stuck > limit:
                work = "reading the source" if reading else "the encoder"
                self._on_failure(f"{work} has made no progress for {limit:g} s", now)
                return

    def _is_owed_repairs(self, member: Member) -> bool:
        """Under a deadline, what it lacked may be given up, and a slow reader takes nothing."""
        if not self._supply.expiring or member.starved_since is None:
            return True
        windows = [w for w in self._flight.windows.values() if member.number in w.pending]
        return bool(windows) and not any(member.number in window.busy for window in windows)

    def _lag(self, member: Member, why: Behind, now: float) -> None:
        if self._policy == "drop":
            member.slow = True
            self._roster.expel(member, "dropped", f"too slow: {REASONS[why]}")
            return
        if self._policy == "catch-up":
            member.behind = why
            self._flight.release(member)
        if not member.slow:
            self._roster.flag_slow(member)
            then = "everyone waits for it" if self._policy == "wait" else "the others go first"
            message = f"{member.name} is slow: {REASONS[why]}; {then}"
            self._transmitter.outbox.notice("slow", message, now, about=member.number)
