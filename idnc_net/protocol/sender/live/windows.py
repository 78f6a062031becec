"""A publisher's open windows. This is where a NACK that no poll asked for becomes a repair."""

import math
from functools import partial

from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.matrix import LossMatrix, bits
from idnc_net.datagrams import Rows
from idnc_net.protocol.sender.live.ahead import sets_ahead
from idnc_net.protocol.sender.live.ledger import Ledger
from idnc_net.protocol.sender.live.timing import Timing
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.open_windows import OpenWindows, Questions
from idnc_net.protocol.sender.repairs import coded_repairs
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.wire.control import Feature, Heard, Report
from idnc_net.protocol.wire.outbox import Job
from idnc_net.protocol.wire.wants import decode_wants

_REFRESH_EVERY = 0.05
_PAUSE_POLLS = (1.0, 2.0)
"""After this many pauses each, a poll tells which packet was the last. The second needs loss."""
_PAUSE_BITS = 20_000
"""A pause lasts at least as long as these take, so that such polls take a twentieth at most."""
_EARLY = 0.001
"""Repairs that are due within this time leave together."""


class LiveWindows(OpenWindows):
    """Repairs the members that use `Feature.PROMPT` without rounds, even while a window grows.

    Their NACKs go into the window's `Ledger`, and `Timing` says how long each may wait for others
    to combine with. Other members, and windows from the history, are served in rounds.
    """

    def begin(self, deadline: float) -> None:
        """Call this first, with the publisher's deadline."""
        self.timing = Timing(self.members, self.elsewhere, self._poller, deadline)
        self._ledgers: dict[SentWindow, Ledger] = {}
        self._newest: SentWindow | None = None
        self._planned_at = self._refresh_at = -math.inf
        self._pause_polls = len(_PAUSE_POLLS)

    @property
    def next_deadline(self) -> float:
        return min([super().next_deadline, *map(self._repairs_due, self._ledgers)])

    @property
    def poll_due(self) -> float:
        due, timing = super().poll_due, self.timing
        polls = len(_PAUSE_POLLS) if timing.lossy else 1
        if self._newest is None or self._pause_polls >= polls or not timing.prompt:
            return due
        pause = max(timing.pause, _PAUSE_BITS / self._controller.rate)
        since = max(self._newest.grown_at, self._planned_at)
        return min(due, since + pause * _PAUSE_POLLS[self._pause_polls])

    def send(self, window: SentWindow, first: int = 0) -> None:
        super().send(window, first)
        if not window.background and window.cursor == window.count and window.audience:
            self._send_ahead(window)

    def close(self, window: SentWindow) -> None:
        self._ledgers.pop(window, None)
        super().close(window)

    def handle_nacks(self, member: Member, report: Report, now: float) -> None:
        if not member.uses & Feature.PROMPT:
            super().handle_nacks(member, report, now)
            return
        seen = report.heard or Heard(0, 0, report.poll or 0)
        for nack in report.nacks:
            window = self.by_index.get(nack.window)
            if window is None or member.number not in window.pending:
                continue
            # It may not know where the window ends, and then asks for all that it could hold.
            mask = decode_wants(nack.wants, self.layout.window) if nack.deficit else 0
            mask &= (1 << window.count) - 1
            if window.background or not nack.deficit:
                if window.awaits(member.number, report.poll):
                    window.take_nack(member.number, mask, mask.bit_count(), now)
            else:
                window.busy.discard(member.number)
                self._note(window, member, mask & (1 << window.cursor) - 1, seen, now)

    def advance(self, now: float) -> None:
        if now >= self._refresh_at:
            self._refresh_at = now + _REFRESH_EVERY
            self.timing.refresh(now)
        super().advance(now)
        for window in self._ledgers:
            if now >= self._repairs_due(window):
                self._repair(window, now)

    def questions(self, poll: int) -> Questions:
        questions, prompt = super().questions(poll), self.timing.prompt
        if not prompt:
            return questions
        for window in self.by_index.values():
            if window.asked == poll and not window.background:
                window.waiting -= prompt  # They answer, but no round waits for that.
                questions.awaited.update(prompt & self.members.keys())
        self._pause_polls += 1
        head = None if self._newest is None else (self._newest.index, self._newest.cursor)
        return questions._replace(head=head, pace=self.timing.pace)

    def take(self, window: SentWindow, most: int, each: int) -> Rows:
        was_sending = window.phase is Phase.SENDING and window.cursor < window.count
        rows = super().take(window, most, each)
        if not window.background:
            self._pause_polls = 0
            if self._newest is None or window.index > self._newest.index:
                self._newest = window
            if not window.repairs and (ledger := self._ledgers.get(window)):
                ledger.sent(self._poller.number)
            if was_sending and window.cursor == window.count:
                self._send_ahead(window)
        return rows

    def _send_ahead(self, window: SentWindow) -> None:
        """Call this when the last packet of a finished window has left."""
        if sets := sets_ahead(window.count, *self.timing.shortfall()):
            window.repairs.extend(sets)
            window.resume_sending()

    def _note(self, window: SentWindow, member: Member, mask: int, seen: Heard, now: float) -> None:
        number, ledger = member.number, self._ledgers.setdefault(window, Ledger())
        before = window.first_losses.get(number, 0)
        window.first_losses[number] = before | mask
        window.unmeasured.discard(number)
        self.timing.count(number, (mask & ~before).bit_count(), (mask & ~ledger.named).bit_count())
        ledger.named |= mask
        for packet in bits(ledger.take_nack(number, mask, seen)):
            published, again = window.published[packet], bool(before >> packet & 1)
            due = self.timing.due(member, published, window.grown_at, now, again=again)
            if due is not None:
                ledger.due[packet] = min(due, ledger.due.get(packet, math.inf))

    def _repairs_due(self, window: SentWindow) -> float:
        ledger = self._ledgers[window]
        if not ledger.due:
            return math.inf
        due = min(ledger.due.values())
        if window.phase is Phase.FILLING:
            return due
        complete = self.timing.complete_at(window.grown_at)
        return min(due, complete) if ledger.planned_at < complete or due == math.inf else due

    def _repair(self, window: SentWindow, now: float) -> None:
        if rows := self._ledgers[window].rows(window.pending):
            self._plans += 1
            matrix = LossMatrix(window.count, tuple(rows.values()))
            work = partial(coded_repairs, self._settings, self.layout.listed, matrix, self._plans)
            Job(self, work, partial(self._choose, window, rows, now), self._fail).run()()

    def _choose(
        self, window: SentWindow, rows: dict[int, int], now: float, sets: list[CodingSet]
    ) -> None:
        """Send the sets that are due. The others may yet grow, unless the window is finished."""
        ledger = self._ledgers[window]
        if window.phase is Phase.FILLING or now < self.timing.complete_at(window.grown_at):
            soon = {packet for packet, due in ledger.due.items() if due <= now + _EARLY}
            sets = [members for members in sets if not soon.isdisjoint(members)] or sets
        assert self._newest is not None
        ledger.sending(sets, (self._newest.index, self._newest.count))
        ledger.planned_at = self._planned_at = now
        window.repairs.extend(sets)
        window.repaired.update(rows)
        self._tell_plan(window, tuple((self.members[n].name, m) for n, m in rows.items()), sets)
