"""The windows in flight. This is where ACKs and NACKs are handled, and become repairs."""

import logging
import math
import operator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from idnc_net.coding.draws import DrawnSet
from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.matrix import LossMatrix
from idnc_net.datagrams import Rows
from idnc_net.protocol.events import FirstPass, RoundPlanned
from idnc_net.protocol.layout import BufferPool, Layout, WindowKind
from idnc_net.protocol.sender.crowd import Crowd
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.repairs import best_repairs, coded_repairs, copies_for, parity_repairs
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.control import Feature, Pace, Question, Report
from idnc_net.protocol.wire.outbox import Job
from idnc_net.protocol.wire.wants import decode_wants

log = logging.getLogger(__name__)
_RETRIES = 5
"""Polls for missing reports before a round goes on without them. Leaving a receiver out costs
repairs of its own later, and the link is busy with other windows meanwhile."""
_QUESTIONS_PER_POLL, _SIGNED_QUESTIONS_PER_POLL = 12, 4
_WHOLE_WINDOW_FROM = 64
"""A window this long that someone lacks wholly is sent again, since no code is shorter."""
_SHARING_PATIENCE = 5.0
"""How long a shared first round waits for members that are still reading their own copy."""
_TABLE_ROUNDS = 12
_SPARE_SHARE, _MOST_SPARE = 0.003, 64
"""Further copies of repairs add at most this share to the packets, and this many at the end."""
_INLINE_LOSSES = 8000
"""Up to here a cheap encoder takes a few milliseconds, less than a thread would cost."""


class Questions(NamedTuple):
    """What the open windows want of one poll."""

    ask: tuple[Question, ...]
    tables: tuple[tuple[int, int], ...]
    vouchers: tuple[tuple[int, bytes], ...]
    calls: tuple[int, ...]
    awaited: set[int]
    head: tuple[int, int] | None = None
    pace: Pace | None = None


class OpenWindows:
    """Sends each window, polls for NACKs and repairs it, until every member has sent its ACK.

    A supply calls `open`, fills the window and calls `send`. The scheduler takes `questions` and
    packets, and each report goes to `handle_acks` and `handle_nacks`.
    """

    def __init__(
        self,
        layout: Layout,
        members: dict[int, Member],
        settings: SenderSettings,
        poller: Poller,
        crowd: Crowd,
        transmitter: Transmitter,
    ) -> None:
        self.layout = layout
        self.by_index: dict[int, SentWindow] = {}
        """In the order in which they were opened."""
        self.failure: str | None = None
        """Set when the encoder has failed."""
        self.saved = 0
        """The bytes of wanted packets, less those of the repairs that carried them."""
        self.members = members
        self.limit: int | None = None
        """Keeps the open windows below the layout's number."""
        self.elsewhere: set[int] = set()
        """The members that its windows stay open for, but that are sent them by another route."""
        self._views: dict[int, OpenWindows] = {}
        self._changes = 0
        self._settings, self._poller = settings, poller
        self._transfer, self._outbox = transmitter.transfer, transmitter.outbox
        self._controller, self._crowd = transmitter.controller, crowd
        self._signer = transmitter.signer
        self._pool = BufferPool(layout, layout.in_flight)
        self._outrun: set[int] = set()
        self._plans = 0
        self._spare = 0.0  # Repairs that may yet be sent more than once.
        self._fresh = 0  # No window from here on was sent before.

    @property
    def has_room(self) -> bool:
        """Whether another window of the stream may be opened. The manifest's always may."""
        return bool(self._pool) and (self.limit is None or len(self.of_stream()) < self.limit)

    @property
    def version(self) -> tuple[int, int]:
        """Changes whenever a window is opened, grows, is sent or is closed."""
        newest = next(reversed(self.by_index.values()), None)
        return self._changes, newest.count if newest else 0

    @property
    def under_way(self) -> bool:
        return any(window.phase is not Phase.FILLING for window in self.by_index.values())

    @property
    def has_backlog(self) -> bool:
        """Whether two windows or more have yet to begin their first pass."""
        return sum(window.cursor == 0 < window.count for window in self.by_index.values()) >= 2

    @property
    def next_deadline(self) -> float:
        return min(map(self._round_ends, self.by_index.values()), default=math.inf)

    def of_stream(self) -> list[SentWindow]:
        """The open windows that are not the manifest's, oldest first."""
        return [w for w in self.by_index.values() if w.kind is not WindowKind.MANIFEST]

    def with_views(self) -> list[SentWindow]:
        """The open windows, and the unicast members' views of them."""
        every = (self, *self._views.values())
        return [window for windows in every for window in windows.by_index.values()]

    def note_growth(self) -> None:
        """A window that is being filled has more packets."""
        self._changes += 1

    def busy_with(self, window: SentWindow) -> set[int]:
        """Who has all of the window and is still at work on it, or is behind a relay that has."""
        busy = set(window.busy)
        for number, views in self._views.items():
            if (view := views.by_index.get(window.index)) and view.busy:
                busy |= {number} | views.members[number].guests & window.pending
        return busy

    def count(self, kind: WindowKind) -> int:
        return sum(window.kind is kind for window in self.by_index.values())

    def open(self, index: int, pending: set[int]) -> SentWindow:
        """Return an empty window that stays open until the `pending` members have it.

        The manifest's windows get buffers of their own, because all of the pool's may be held by
        data that waits for a member who still lacks the manifest.
        """
        kind = self.layout.kind(index)
        rows = self._pool.make() if kind is WindowKind.MANIFEST else self._pool.take()
        rows[-1] = 0
        window = SentWindow(index, index, rows, kind, pending, np.zeros(len(rows), np.intp))
        window.elsewhere = self.elsewhere
        self._changes += 1
        if kind is WindowKind.PLAIN:
            window.unmeasured = {n for n in window.audience if not self.members[n].partial}
            window.fresh = index >= self._fresh
            self._fresh = max(self._fresh, index + 1)
        elif kind is WindowKind.GATHERED:
            window.fresh = True
        self.by_index[index] = window
        return window

    def send(self, window: SentWindow, first: int = 0) -> None:
        """Send a filled window uncoded from packet `first` on, and then ask what is wanted.

        Of a plain window that everyone may hold some of, only the table is sent before asking.
        """
        self._changes += 1
        window.offered_from, audience = first, window.audience
        members = (self.members[number] for number in audience)
        if window.kind is WindowKind.PLAIN and all(member.partial for member in members):
            first = window.table_starts
        window.cursor, window.skipped = max(window.cursor, first), first  # Messages have left.
        window.first_round_is_shared = first > 0 and window.kind is not WindowKind.INDEX
        if window.kind is WindowKind.GATHERED:
            uncoded = (1 << window.count) - (1 << first)
            window.first_losses = dict.fromkeys(audience, uncoded)
        unsent = window.count - first
        self._spare = min(self._spare + _SPARE_SHARE * unsent, _MOST_SPARE)
        log.debug("window %d: %d packets go uncoded to %d", window.number, unsent, len(audience))
        window.resume_sending()

    def close(self, window: SentWindow) -> None:
        log.debug("window %d is closed; %d still lack it", window.number, len(window.pending))
        self._report_first_pass(window)
        del self.by_index[window.index]
        self._changes += 1
        if window.kind is not WindowKind.MANIFEST:
            self._pool.give(window.rows)

    def release(self, member: Member) -> None:
        """Keep no window open for this member."""
        for window in self.by_index.values():
            window.forget(member.number)

    def leave_rounds(self, number: int) -> None:
        """Ask and repair no more for this member, though its windows stay open."""
        for window in self.by_index.values():
            window.leave_rounds(number)

    def hand_over(self, number: int, views: "OpenWindows") -> None:
        """This member is sent its windows through `views` from now on."""
        self.elsewhere.add(number)
        self._views[number] = views

    def take_back(self, number: int) -> None:
        self.elsewhere.discard(number)
        del self._views[number]

    def stop_waiting_for(self, number: int) -> None:
        """Let the present rounds go on without this member's report."""
        for window in self.by_index.values():
            window.waiting.discard(number)

    def put_last(self, outrun: set[int]) -> None:
        """Send new data before the repairs of these members, which would lose most of them."""
        self._outrun = outrun

    def handle_acks(self, member: Member) -> None:
        """Stop repairing the windows that the member no longer needs."""
        for window in self.by_index.values():
            if member.number in window.pending and window.index not in member.need:
                self._measure(window, member, 0)
                window.forget(member.number)

    def handle_nacks(self, member: Member, report: Report, now: float) -> None:
        """Note the packets that the member wants, for the round that each window is in."""
        for nack in report.nacks:
            window = self.by_index.get(self.layout.needed_as(nack.window))
            # Reports can outlive their window.
            if (
                window
                and window.number == nack.window
                and window.awaits(member.number, report.poll)
            ):
                mask = decode_wants(nack.wants, window.count) if nack.deficit else 0
                self._measure(window, member, mask)
                window.take_nack(member.number, mask, nack.deficit, now)

    def advance(self, now: float) -> None:
        """Close the windows that nobody lacks, and plan the rounds whose NACKs are in."""
        for window in list(self.by_index.values()):
            if not window.pending and window.phase is not Phase.FILLING:
                self.close(window)
            elif now >= self._round_ends(window):
                self._plan(window)

    @property
    def poll_due(self) -> float:
        """When a window needs a poll: at once for a new round, later for missing reports."""
        for window in self._asking():
            if window.asked is None or (window.may_be_called and not window.called):
                return -math.inf
        return self.retry_due

    @property
    def retry_due(self) -> float:
        """When a round that has begun needs a poll for its missing reports."""
        for window in self._asking():
            if window.asked is not None and not window.answered and window.retries < _RETRIES:
                return self._poller.last_at + self._poller.patience
        return math.inf

    def questions(self, poll: int) -> Questions:
        """What the poll of this number asks, and whose answers the rounds await."""
        asking = self._asking()
        asking.sort(key=lambda w: (w.asked is not None, w.called, not w.waiting, w.last_asked))
        signed = self._signer is not None or any(window.voucher for window in asking)
        del asking[_SIGNED_QUESTIONS_PER_POLL if signed else _QUESTIONS_PER_POLL :]
        calls = []
        for window in asking:
            if self._signer is not None and not window.voucher:
                window.digest = window.digest or self._signer.digest(window.rows[: window.count])
                window.voucher = self._signer.voucher(window.question, window.table)
            if window.asked is None:
                window.begin_round(poll, self._poller.quiet, self._crowd.sample_for(window))
            if window.may_be_called:
                window.called, window.waiting = True, set()
                calls.append(window.number)
        return Questions(
            ask=tuple(window.ask(poll) for window in asking),
            tables=tuple((window.number, window.table) for window in asking if window.table),
            vouchers=tuple((window.number, window.voucher) for window in asking if window.voucher),
            calls=tuple(calls),
            awaited=set().union(*(window.waiting for window in asking)),
        )

    def next_to_send(self) -> SentWindow | None:
        """Repairs go first, then the manifest, then the oldest window."""
        ready = [w for w in self.by_index.values() if w.repairs or w.cursor < w.count]
        if self.elsewhere:
            ready = [window for window in ready if not window.only_elsewhere]
        return min(
            ready,
            key=lambda w: (w.background, not w.repairs, w.kind != WindowKind.MANIFEST),
            default=None,
        )

    def take(self, window: SentWindow, most: int, each: int) -> Rows:
        """Up to `most` packets or repairs of the window; uncoded ones go `each` to a datagram."""
        return window.take(self._transfer, most, each, bitmap=self.layout.storing)

    def _asking(self) -> list[SentWindow]:
        windows = self.by_index.values()
        return [w for w in windows if w.phase is Phase.ASKING and not w.only_elsewhere]

    def _round_ends(self, window: SentWindow) -> float:
        if window.phase is not Phase.ASKING or not window.nacks:
            return math.inf
        if not window.nacks.keys().isdisjoint(self._outrun) and self.next_to_send() is not None:
            return math.inf
        if window.first_round_is_shared and not self._table_nacks(window):
            lost_at = (self.members[n].absent_from for n in window.audience - window.nacks.keys())
            return min(window.first_nack_at + _SHARING_PATIENCE, max(lost_at, default=-math.inf))
        if window.called:  # Nobody can tell how many more will answer.
            return window.first_nack_at + self._poller.patience
        if window.answered:
            return -math.inf
        return window.first_nack_at + (_RETRIES + 1) * self._poller.patience

    @property
    def _nothing_new_to_send(self) -> bool:
        """Whether the supply has run dry, as at the end, so that only rounds are left."""
        windows = self.by_index.values()
        return self.has_room and all(w.cursor == w.count > 0 for w in windows)

    @staticmethod
    def _table_nacks(window: SentWindow) -> list[tuple[int, tuple[int, int]]]:
        """The NACKs for a bundle's table alone. Without it a member cannot tell what it holds."""
        first, rounds_left = window.table_starts, window.table_rounds < _TABLE_ROUNDS
        if not (window.table and window.first_round_is_shared and rounds_left):
            return []
        masks = ((number, mask >> first << first) for number, (mask, _) in window.nacks.items())
        return sorted((number, (mask, mask.bit_count())) for number, mask in masks if mask)

    def _plan(self, window: SentWindow) -> None:
        """Make a loss matrix of the round's NACKs, and have the encoder choose the XORs."""
        sampled = window.sample is not None and not window.called
        if window.called:
            self._crowd.seat(max(window.nacks, key=lambda number: window.nacks[number][1]))
        for_table, nacks = self._table_nacks(window), window.end_round()
        if for_table:
            nacks, window.table_rounds = for_table, window.table_rounds + 1
        else:
            if window.kind is WindowKind.GATHERED and window.first_losses:
                for number, (mask, _) in nacks:
                    window.first_losses[number] |= mask
            if window.first_round_is_shared and self._settings.feedback == "round":
                window.owed = {number: mask.bit_count() for number, (mask, _) in nacks}
            window.first_round_is_shared = False
            self._report_first_pass(window)
        least = window.skipped or window.count
        unsent, window.skipped = (1 << least) - 1, window.skipped if for_table else 0
        if least >= _WHOLE_WINDOW_FROM and any(
            deficit >= least and mask & unsent == unsent for _, (mask, deficit) in nacks
        ):
            log.debug("window %d: someone has none of it, so all of it is sent", window.number)
            window.cursor = 0
            window.resume_sending()
            return
        wants = tuple((self.members[number].name, mask) for number, (mask, _) in nacks)
        listeners = (m for n, m in self.members.items() if n not in self.elsewhere)
        parity = all(member.uses & Feature.PARITY for member in listeners)
        stored = parity or self.layout.storing
        deficits = tuple(deficit for _, (_, deficit) in nacks) if stored else None
        rated = self._settings.encoder.takes_loss_rates
        rates = tuple(self.members[number].loss_rate for number, _ in nacks) if rated else None
        matrix = LossMatrix(window.count, tuple(mask for _, mask in wants), deficits, rates)
        self._plans += 1
        coding = self._settings, self.layout.listed
        work = partial(coded_repairs, *coding, matrix, self._plans)
        if parity and sampled:  # It must serve those who were not asked, too.
            work = partial(parity_repairs, matrix, self._plans)
        elif parity:
            work = partial(best_repairs, *coding, self._controller.rate, matrix, self._plans)
        copies = 1
        if parity and window.kind is WindowKind.PLAIN and self._nothing_new_to_send:
            copies = copies_for(matrix, max(self.members[number].loss_rate for number, _ in nacks))
        job = Job(self, work, partial(self._planned, window, wants, copies), self._fail)
        if self._settings.encoder.expensive or matrix.losses > _INLINE_LOSSES:
            self._outbox.jobs.append(job)
        else:
            job.run()()

    def _planned(
        self,
        window: SentWindow,
        wants: tuple[tuple[str, int], ...],
        copies: int,
        sets: list[CodingSet],
    ) -> None:
        if self.by_index.get(window.index) is window:
            # An idle link sends a few repairs twice in less time than another round would take.
            spare = 0 if isinstance(sets[0], DrawnSet) else int(self._spare) // len(sets)
            extra = min(copies - 1, spare)
            self._spare -= extra * len(sets)
            window.repairs.extend(sets * (1 + extra))
            window.resume_sending()
            self._tell_plan(window, wants, sets)

    def _tell_plan(
        self, window: SentWindow, wants: tuple[tuple[str, int], ...], sets: list[CodingSet]
    ) -> None:
        log.debug("window %d: %d NACKs take %d repairs", window.number, len(wants), len(sets))
        if window.kind in (WindowKind.PLAIN, WindowKind.GATHERED):
            wanted = reduce(operator.or_, (mask for _, mask in wants)).bit_count()
            self.saved += max(0, wanted - len(sets)) * self.layout.packet_size
            number = window.index - self.layout.manifest_windows
            self._outbox.events.append(RoundPlanned(number, tuple(sets), wants))

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason

    def _measure(self, window: SentWindow, member: Member, lost: int) -> None:
        if member.number in window.unmeasured and window.phase is Phase.ASKING:
            window.first_losses[member.number] = lost
            member.count_first_pass(window.count, lost.bit_count())
        elif owed := window.owed.pop(member.number, 0):
            member.count_first_pass(owed, min(owed, lost.bit_count()))
        window.unmeasured.discard(member.number)

    def _report_first_pass(self, window: SentWindow) -> None:
        if window.first_losses and window.fresh:
            number = window.index - self.layout.manifest_windows
            losses = tuple(sorted(window.first_losses.items()))
            self._outbox.events.append(FirstPass(number, window.count, losses))
        window.first_losses, window.unmeasured = {}, set()
