"""The windows of files, which can be read again and in any order."""

import copy
import math
from functools import partial
from typing import ClassVar, NamedTuple

from blake3 import blake3

from idnc_net.protocol.bundle import Part
from idnc_net.protocol.layout import WindowKind
from idnc_net.protocol.payload import FileSource
from idnc_net.protocol.sender.members import Member, State
from idnc_net.protocol.sender.summary import progress_of
from idnc_net.protocol.sender.supply.carousel import Gate
from idnc_net.protocol.sender.supply.gather_plan import PlannedFrame
from idnc_net.protocol.sender.supply.gatherer import Gatherer, Numbering
from idnc_net.protocol.sender.supply.stored import MOST_IN_FLIGHT, PREPARING_GRACE, StoredSupply
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.control import FILES, Feature, Report, Step

_WINDOWS_WANTED, _LAST_SHARE = 9, 0.25
_SHORTEST, _PACKETS_PER_RECEIVER = 1024, 24
"""In shorter windows coding falls more than 2% behind an ideal code."""
_LEVELS_KEPT = 2**16


class _Content(NamedTuple):
    data: bytes
    digest: bytes
    table: int
    first: int
    """From this packet on, everyone is known to want the window, so it is sent uncoded."""


class FileSupply(StoredSupply):
    """Serves each member in one of two ways, after those that have similar data have compared it.

    A member that holds nothing gets the stream window by window, from a carousel. Members that
    hold part of it get windows that a `Gatherer` puts together from their gaps. To find out what it
    holds, a member asks for index windows, which go round a carousel of their own.
    """

    content: ClassVar[str] = FILES
    rewindable: ClassVar[bool] = True
    branches: ClassVar[bool] = True

    _source: FileSource

    def __init__(
        self, source: FileSource, *, skips: bool = False, needed_whole: bool = False
    ) -> None:
        """The stream is `needed_whole` if an empty receiver can leave none of it out."""
        super().__init__(source)
        self._skips, self._needed_whole = skips, needed_whole
        self._levels: dict[int, int] = {}  # So that a window is the same bytes on every pass.
        self._numbering = Numbering()

    def branch(self) -> "FileSupply":
        """Its jobs share our lane, so the source has one reader at a time."""
        other = copy.copy(self)
        other._levels = {}
        return other

    def shape(self, settings: SenderSettings, packet_size: int, audience: int) -> tuple[int, int]:
        window, in_flight = super().shape(settings, packet_size, audience)
        packets = -(-(self.size or 0) // packet_size)
        if settings.window is None and packets > window // 2 >= _SHORTEST:
            # A small file gets shorter windows, so that repairing the last one takes little time.
            # That one is shorter still, and is sent while the one before it is repaired.
            shortest = max(_SHORTEST, _PACKETS_PER_RECEIVER * audience)
            several = min(_WINDOWS_WANTED, packets // shortest)
            whole = max(1, several, math.ceil(packets / window - _LAST_SHARE))
            room, window = window * in_flight, math.ceil(packets / (whole + _LAST_SHARE))
            in_flight = min(MOST_IN_FLIGHT, room // window)
        return window, in_flight

    def _begin(self, settings: SenderSettings) -> None:
        self.offered = Feature.BUNDLES | Feature.GAPS | (0 if settings.whole else Feature.INDEX)
        self.offered |= Feature.SKIP if self._skips else 0
        if not self._layout.has_all_kinds:
            self.offered = Feature(0)
        super()._begin(settings)
        if settings.dry_run:
            self.required |= Feature.DRY_RUN
        self._dry_run, self._began = settings.dry_run, math.inf
        self._plain = self._carousel(WindowKind.PLAIN, self._can_take)
        self._index = self._carousel(WindowKind.INDEX, self._can_compare)
        self._prepared = Gate(self._active)
        self._gatherer = Gatherer(
            settings, self._windows, self._active, self._poller, self._transmitter, self._numbering
        )

    @property
    def done(self) -> int:
        served = [member for member in self._active.values() if member.state is State.SERVED]
        shares = (progress_of(m, self._layout) for m in served or self._roster.receivers)
        return int((self.size or 0) * min(shares, default=0.0))

    @property
    def saved(self) -> int:
        return self._gatherer.expected_saving if self._dry_run else super().saved

    @property
    def next_deadline(self) -> float:
        gates = self._ready, self._prepared, self._gatherer
        return min(gate.next_deadline for gate in gates)

    def include(self, member: Member) -> None:
        super().include(member)
        if not member.compared:
            self._index.unserved.add(member.number)
        takes_plain = member.compared and not self._gatherer.serves(member)
        if (takes_plain or self._is_early(member)) and not self._dry_run:
            self._plain.unserved.add(member.number)

    def exclude(self, member: Member) -> None:
        self._gatherer.forget(member)

    def heard_from(self, member: Member, report: Report, now: float) -> None:
        self._began = min(self._began, now)
        if member.state is State.SERVED and member.uses & Feature.GAPS:
            self._gatherer.heard_from(member, report.gaps, now)
        if member.step >= Step.DATA:  # Preparing takes long where it has files to hash.
            self._prepared.arrive(member.number, now + max(PREPARING_GRACE, now - self._began))
        if member.join.empty and not self._is_ready(member):  # It has found something after all.
            for window in self._windows.by_index.values():
                if window.kind is WindowKind.PLAIN:
                    window.forget(member.number)
        super().heard_from(member, report, now)

    def _stays_open_for(self, member: Member, window: SentWindow) -> bool:
        if window.kind is WindowKind.PLAIN:
            # Most of a pass that it missed would be sent again at the others' expense.
            early = window.phase is Phase.FILLING or window.cursor < window.count // 2
            readable = not window.table or member.uses & Feature.BUNDLES
            return bool(early and readable and self._can_take(member, window.index))
        if window.kind is WindowKind.INDEX:
            return self._can_compare(member, window.index)
        return window.kind is WindowKind.MANIFEST and window.index in member.need

    def _can_compare(self, member: Member, index: int) -> bool:
        return member.step == Step.DATA and self._needs(member, index)

    def _is_ready(self, member: Member) -> bool:
        return (member.compared and member.step == Step.DATA) or self._is_early(member)

    def _can_take(self, member: Member, index: int) -> bool:
        if not (self._is_ready(member) and self._needs(member, index)):
            return False
        if not member.ordered:
            return True
        # It confirms a window only after all before it, so those must be on their way.
        earlier = member.need.first_from(self._layout.manifest_windows) or 0
        windows = self._windows.by_index
        return index - earlier < self._layout.in_flight and all(
            before not in member.need
            or (before in windows and member.number in windows[before].pending)
            for before in range(earlier, index)
        )

    def _open_data(self, now: float) -> None:
        self._gatherer.advance(now)
        openers = {WindowKind.GATHERED: self._open_gathered}
        if self._is_open(self._ready, now):
            openers[WindowKind.PLAIN] = self._open_plain
        if self._is_open(self._prepared, now):
            openers[WindowKind.INDEX] = self._open_index
        while openers and self._windows.has_room:
            kind = min(openers, key=self._windows.count)  # So that no kind starves another.
            if not openers[kind]():
                del openers[kind]

    def _open_plain(self) -> bool:
        if (turn := self._plain.turn()) is None:
            return False
        window = self._windows.open(*turn)
        start, end = self._layout.span(window.index) or (0, 0)
        if len(self._levels) >= _LEVELS_KEPT:
            self._levels.clear()
        level = self._levels.setdefault(window.index, self._level())

        def read() -> tuple[int, bytes]:
            return end - start, self._source.read_and_digest(start, window.buffer[: end - start])

        self._load(window, start, read, level)
        return True

    def _open_index(self) -> bool:
        if (turn := self._index.turn()) is None:
            return False
        window = self._windows.open(*turn)
        start, end = self._layout.span(window.index) or (0, 0)

        def load() -> _Content:
            index = self._source.index(start, window.buffer[: end - start])
            # Nothing is sent before asking: a member whose copy is the same can make it itself.
            return _Content(index, blake3(index).digest(), 0, self._layout.packets_in(len(index)))

        self._outbox.submit(self._lane, load, partial(self._send, window), self._fail)
        return True

    def _open_gathered(self) -> bool:
        if (turn := self._gatherer.turn()) is None:
            return False
        window = self._windows.open(*turn[:2])
        load = partial(self._gather, window, turn[2], self._level(rebuilt=not turn[2][0].for_all))
        self._outbox.submit(self._lane, load, partial(self._send, window), self._fail)
        return True

    def _gather(self, window: SentWindow, frames: list[PlannedFrame], level: int) -> _Content:
        parts: list[Part] = []
        at = 0
        for frame in frames:
            begins = at
            for start, end in frame.extents:
                at += self._source.read(start, window.buffer[at : at + end - start])
            parts.append((frame.extents, window.buffer[begins:at]))
        bundle = self._compression.bundle(parts, level)
        content, lengths = bundle.encode(), zip(frames, bundle.stored, strict=True)
        first = sum(size for frame, size in lengths if not frame.for_all) // window.rows.shape[1]
        return _Content(content, blake3(content).digest(), bundle.table, first)

    def _send(self, window: SentWindow, content: _Content) -> None:
        window.fill(content.data, content.digest, content.table)
        self._windows.send(window, content.first)

    def _level(self, *, rebuilt: bool = False) -> int:
        return self._compression.level(self.rate, rebuilt=rebuilt)
