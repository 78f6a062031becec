"""Collects the gaps of members that hold part of the data, and plans windows that mend them all."""

import logging
import math
from collections.abc import Iterator

from idnc_net.protocol import limits
from idnc_net.protocol.layout import WindowKind
from idnc_net.protocol.sender.members import Member, State
from idnc_net.protocol.sender.open_windows import OpenWindows
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.supply.carousel import Gate
from idnc_net.protocol.sender.supply.gather_plan import GatherPlan, PlannedFrame
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import GapPage, GapQuery, Step
from idnc_net.protocol.wire.schema import MalformedError
from idnc_net.records import dataclass, field

log = logging.getLogger(__name__)
_LEAST_WAIT = 3.0
"""The first member whose gaps are in waits this long for the others, or as long as it took."""
_BOUNDS_PER_PAGE = 25
"""What a page counts for at the least, so that pages that tell little or nothing come to an end."""


@dataclass
class _Inquiry:
    """One member's gaps, as its pages come in."""

    untold: Spans
    """The parts of the stream about which it has said nothing yet."""
    heard_at: float
    gaps: Spans = field(default_factory=Spans)
    asked_at: float = -math.inf
    pages: int = 0


@dataclass
class Numbering:
    """How many gathered windows a transfer has planned. Its gatherers must not repeat a number."""

    used: int = 0


class Gatherer:
    """Serves members by gathered windows, for as long as that beats the plain ones.

    It asks each such member for its gaps, waits until all have answered, and makes a `GatherPlan`.
    A member that still lacks something afterwards is asked again. One for which a plan would hold
    nothing, or brought nothing, is left to the carousel, which can always finish the job.
    """

    def __init__(
        self,
        settings: SenderSettings,
        windows: OpenWindows,
        active: dict[int, Member],
        poller: Poller,
        transmitter: Transmitter,
        numbering: Numbering,
    ) -> None:
        self.expected_saving = 0
        """In a dry run: the bytes that anyone wants, less those that the neediest member wants."""
        self._settings, self._windows, self._layout = settings, windows, windows.layout
        self._active, self._poller, self._transmitter = active, poller, transmitter
        self._inquiries: dict[int, _Inquiry] = {}
        self._began: dict[int, float] = {}
        self._held_before: dict[int, int] = {}  # What each held when its last plan was made.
        self._declined: set[int] = set()
        self._gate: Gate | None = None  # While someone's gaps are in and wait for a plan.
        self._planned: set[int] = set()
        self._unopened: Iterator[tuple[int, list[PlannedFrame]]] | None = None
        self._first, self._numbering = self._layout.numbers(WindowKind.GATHERED)[0], numbering

    @property
    def _next(self) -> int:
        return self._first + self._numbering.used

    @property
    def next_deadline(self) -> float:
        return self._gate.next_deadline if self._gate else math.inf

    def serves(self, member: Member) -> bool:
        """Whether the member is, or may yet be, served from here and not by the carousel."""
        return member.number not in self._declined and member.need.overlaps(self._first, ENDLESS)

    def forget(self, member: Member) -> None:
        """Start afresh with a member that is no longer being served."""
        for table in (self._inquiries, self._began, self._held_before):
            table.pop(member.number, None)
        self._declined.discard(member.number)
        self._planned.discard(member.number)
        if self._gate:
            self._gate.arrive(member.number)

    def heard_from(self, member: Member, page: GapPage | None, now: float) -> None:
        """Take a page of its gaps if it sent one, and ask for more if that is due."""
        number = member.number
        began = self._began.setdefault(number, now)
        if page is None and self._can_be_asked(member):
            self._inquire(member, now)
        if (inquiry := self._inquiries.get(number)) and inquiry.untold:
            self._follow_up(member, inquiry, page, now)
            if not inquiry.untold and self.serves(member):
                awaited = (n for n, each in self._active.items() if self._is_awaited(each))
                self._gate = self._gate or Gate(awaited)
                wait = math.inf if self._settings.dry_run else max(_LEAST_WAIT, now - began)
                self._gate.arrive(number, now + wait)
        if self._gate and not self._is_awaited(member):
            self._gate.arrive(number)

    def advance(self, now: float) -> None:
        def is_present(number: int) -> bool:
            return number in self._active and now < self._active[number].absent_from

        if self._gate and self._gate.is_open(is_present, now) and self._unopened is None:
            self._gate = None
            self._plan()

    def turn(self) -> tuple[int, set[int], list[PlannedFrame]] | None:
        """The next window to open, the members that it is for, and its frames."""
        if self._unopened and self._planned and (window := next(self._unopened, None)):
            return window[0], set(self._planned), window[1]
        self._unopened = None
        return None

    def _is_awaited(self, member: Member) -> bool:
        """Whether the member's gaps are still to come."""
        inquiry = self._inquiries.get(member.number)
        coming = member.state is State.SERVED and self.serves(member)
        return coming and (inquiry is None or bool(inquiry.untold))

    def _can_be_asked(self, member: Member) -> bool:
        number = member.number
        if member.step != Step.DATA or not member.compared or number in self._inquiries:
            return False
        gathered = (w for w in self._windows.by_index.values() if w.kind is WindowKind.GATHERED)
        planned = self._unopened is not None and number in self._planned
        return (
            self._is_awaited(member)
            and not planned
            and all(number not in w.pending for w in gathered)
        )

    def _inquire(self, member: Member, now: float) -> None:
        before = self._held_before.get(member.number)
        if before is not None and self._settings.dry_run:  # This lets it finish.
            self._transmitter.tell(GapQuery(member.join.id, 0, ENDLESS), member.address, now)
        elif before is not None and member.held <= before:
            self._decline(member, "its last plan brought it nothing")
        else:
            self._inquiries[member.number] = _Inquiry(Spans((0, self._layout.size or 1)), now)

    def _follow_up(
        self, member: Member, inquiry: _Inquiry, page: GapPage | None, now: float
    ) -> None:
        if page is not None and inquiry.untold.overlaps(page.start, page.end):
            if page.bounds and not page.start <= page.bounds[0] < page.bounds[-1] <= page.end:
                raise MalformedError("gaps outside their page")
            for gap in Spans(page.bounds).within(0, self._layout.size or 0):
                inquiry.gaps.add(*gap)
            inquiry.untold.remove(page.start, page.end)
            inquiry.heard_at = now
        inquiry.pages += page is not None
        cost = max(len(inquiry.gaps.bounds), _BOUNDS_PER_PAGE * inquiry.pages)
        patience = max(self._poller.patience, 1.5 * member.round_trip * member.unicast)
        silent = now - inquiry.heard_at > self._settings.timeout
        if silent and not self._settings.dry_run:
            self._decline(member, "it does not tell its gaps")
        elif silent or cost > limits.MAX_GAP_BOUNDS // len(self._active):
            inquiry.untold = Spans()  # The rest must wait for the next plan.
        elif inquiry.untold and ((page and page.last) or now - inquiry.asked_at > patience):
            inquiry.asked_at = now
            query = GapQuery(member.join.id, inquiry.untold.bounds[0], self._next)
            self._transmitter.tell(query, member.address, now)

    def _decline(self, member: Member, why: str) -> None:
        log.debug("%s is left to the carousel: %s", member.name, why)
        self._declined.add(member.number)
        self._inquiries.pop(member.number, None)

    def _plan(self) -> None:
        gaps = {n: inquiry.gaps for n, inquiry in self._inquiries.items() if not inquiry.untold}
        left = Spans() if self._settings.dry_run else self._left_to_carousel(list(gaps.values()))
        for number, spans in list(gaps.items()):
            member = self._active[number]
            self._held_before[number] = member.held
            del self._inquiries[number]
            for span in left:
                spans.remove(*span)
            if not spans:
                del gaps[number]
                if not self._settings.dry_run:
                    self._decline(member, "all that it lacks is sent there anyway")
        if not gaps:
            return
        plan = GatherPlan(list(gaps.values()), self._layout.window_bytes)
        log.debug("%d members want %d bytes, in %d windows", len(gaps), plan.union, plan.windows)
        if self._settings.dry_run:
            self.expected_saving += plan.union - max(spans.total for spans in gaps.values())
            return
        first, self._planned = self._next, set(gaps)
        self._unopened = ((first + window, plan.frames(window)) for window in range(plan.windows))
        self._numbering.used += plan.windows

    def _left_to_carousel(self, gaps: list[Spans]) -> Spans:
        """The bytes of the plain windows that someone else needs, or that all of these lack wholly.

        Gathering would gain nothing there, and only the carousel lets latecomers share a pass.
        """
        layout = self._layout
        windows = Spans.between(*layout.numbers(WindowKind.PLAIN))
        for spans in gaps:
            windows.keep_only(Spans.merging(layout.windows_within(*span) for span in spans))
        for member in self._active.values():
            if member.state is State.SERVED and member.compared and not self.serves(member):
                for span in member.need.within(*layout.numbers(WindowKind.PLAIN)):
                    windows.add(*span)
        return Spans.merging(layout.bytes_of(*span) for span in windows)
