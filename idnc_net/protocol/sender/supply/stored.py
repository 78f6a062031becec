"""Windows read from a `Source`: a carousel over files, or a pipe once through."""

import math
from abc import abstractmethod
from functools import partial
from typing import ClassVar

from blake3 import blake3

from idnc_net.protocol import limits
from idnc_net.protocol.payload import Source
from idnc_net.protocol.sender.members import Member, Roster, State
from idnc_net.protocol.sender.open_windows import OpenWindows
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.summary import progress_of
from idnc_net.protocol.sender.supply.base import Frontier, Supply
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.control import FILES, PIPE, Step
from idnc_net.protocol.wire.outbox import Outbox

_PACKETS_IN_FLIGHT = 1024
"""Small windows are given more room in flight, to fill a round trip."""
_MOST_IN_FLIGHT = 12
_MANIFEST_IN_FLIGHT = 2
_WINDOWS_WANTED, _LAST_SHARE = 9, 0.25
_SHORTEST, _PACKETS_PER_RECEIVER = 1024, 24
"""In shorter windows coding falls more than 2% behind an ideal code."""
_PREPARING_GRACE = 2.0
"""How long the first receiver that is ready for data waits for those who started with it."""


class StoredSupply(Supply):
    """What files and pipes share: the manifest goes first, and to everyone who joins later."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.size)
        self._source, self.manifest_size = source, len(source.manifest)
        self._unserved: set[int] = set()  # Members that may need a window that is not open.
        self._without_manifest: set[int] = set()  # Those of them that lack some of the manifest.
        self._unready: set[int] = set()
        self._data_starts = math.inf

    def shape(self, settings: SenderSettings, packet_size: int, audience: int) -> tuple[int, int]:
        window = settings.window_within(limits.MAX_WINDOW)
        in_flight = min(_MOST_IN_FLIGHT, max(5, _PACKETS_IN_FLIGHT // window))
        return window, min(in_flight, limits.MAX_PACKETS_IN_FLIGHT // window)

    def start(self, windows: OpenWindows, roster: Roster, poller: Poller, outbox: Outbox) -> None:
        super().start(windows, roster, poller, outbox)
        self._unready = set(roster.active)

    def include(self, member: Member) -> None:
        for window in self._windows.by_index.values():
            if self._stays_open_for(member, window):
                window.pending.add(member.number)
        self._unserved.add(member.number)
        if member.step < Step.PREPARING:
            self._without_manifest.add(member.number)

    def _stays_open_for(self, member: Member, window: SentWindow) -> bool:
        """Whether a window that is already open should stay so for this member."""
        return window.index in member.need

    def heard_from(self, member: Member, now: float) -> None:
        if member.state is State.SERVED:
            self.include(member)
        if member.step >= Step.DATA:
            self._unready.discard(member.number)
            self._data_starts = min(self._data_starts, now + _PREPARING_GRACE)

    @property
    def next_deadline(self) -> float:
        return self._data_starts if self._unready else math.inf

    def advance(self, now: float) -> None:
        self._open_manifest()
        if self._unready and now >= self._data_starts:
            self._unready.clear()
        while self._unready:  # One that still answers is enough to wait for.
            number = next(iter(self._unready))
            if number in self._active and number not in self._poller.quiet:
                return
            self._unready.discard(number)
        self._open_data()

    @abstractmethod
    def _open_data(self) -> None: ...

    def _open_manifest(self) -> None:
        windows = self._windows
        while self._without_manifest:
            if (
                sum(window.of_manifest for window in windows.by_index.values())
                >= _MANIFEST_IN_FLIGHT
            ):
                return
            number = next(iter(self._without_manifest))
            member = self._active.get(number)
            served = member is not None and member.state is State.SERVED
            index = self._first_unopened(member, 0) if member and served else None
            if index is None or index >= self._layout.manifest_windows:
                self._without_manifest.discard(number)
                continue
            pending = {
                n for n, m in self._active.items() if index in m.need and m.state is State.SERVED
            }
            window = windows.open(index, pending)
            start, end = self._layout.span(index) or (0, 0)
            part = self._source.manifest[start:end]
            window.rows.reshape(-1).data[: len(part)] = part
            window.filled(len(part), blake3(part).digest())
            windows.send(window)

    def _first_unopened(self, member: Member, start: int) -> int | None:
        index = member.need.first_from(start)
        while index is not None and index in self._windows.by_index:
            index = member.need.first_from(index + 1)
        return index

    def _load(self, window: SentWindow, offset: int, size: int) -> None:
        def read() -> tuple[int, bytes]:
            view = window.rows.reshape(-1).data[:size]
            count = self._source.read(offset, view)
            return count, blake3(view[:count]).digest()

        self._outbox.submit(self, read, partial(self._loaded, window), self._fail)

    def _loaded(self, window: SentWindow, outcome: tuple[int, bytes]) -> None:
        window.filled(*outcome)
        self.supplied += window.size * window.fresh
        self._windows.send(window)

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason

    def stop(self) -> None:
        self._source.interrupt()


class FileSupply(StoredSupply):
    """Goes round the windows that anyone needs, so that a latecomer delays nobody."""

    content: ClassVar[str] = FILES
    rewindable: ClassVar[bool] = True

    _cursor = 0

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
            in_flight = min(_MOST_IN_FLIGHT, room // window)
        return window, in_flight

    @property
    def done(self) -> int:
        served = [member for member in self._active.values() if member.state is State.SERVED]
        shares = (progress_of(m, self._layout) for m in served or self._roster.listed.values())
        return int((self.size or 0) * min(shares, default=0.0))

    def _stays_open_for(self, member: Member, window: SentWindow) -> bool:
        if window.of_manifest:
            return window.index in member.need
        # Most of a pass that it missed would be sent again at the others' expense.
        early = window.phase is Phase.FILLING or window.cursor < window.count // 2
        return early and self._can_take(member, window.index)

    def _can_take(self, member: Member, index: int) -> bool:
        if member.step != Step.DATA or member.state is not State.SERVED or index not in member.need:
            return False
        if not member.ordered:
            return True
        # It confirms a window only after all before it, so those must be on their way.
        earlier = member.need.bounds[0]
        windows = self._windows.by_index
        return index - earlier < self._layout.in_flight and all(
            before not in member.need
            or (before in windows and member.number in windows[before].pending)
            for before in range(earlier, index)
        )

    def _open_data(self) -> None:
        while self._windows.has_room and (index := self._next_window()) is not None:
            pending = {n for n, m in self._active.items() if self._can_take(m, index)}
            start, end = self._layout.span(index) or (0, 0)
            self._load(self._windows.open(index, pending), start, end - start)
            self._cursor = index + 1

    def _next_window(self) -> int | None:
        candidates = []
        for number in list(self._unserved):
            member = self._active.get(number)
            index = None
            if member is not None:
                index = None if member.ordered else self._first_unopened(member, self._cursor)
                if index is None:
                    index = self._first_unopened(member, 0)
            if member is None or index is None or not self._can_take(member, index):
                self._unserved.discard(number)
            else:
                candidates.append(index)
        return min(candidates, key=lambda index: (index < self._cursor, index), default=None)


class PipeSupply(StoredSupply):
    """Keeps every window until all have it, which is the back-pressure on the pipe."""

    content: ClassVar[str] = PIPE

    _opened = 0
    _end: int | None = None

    def refusal(self) -> str | None:
        first = self._layout.manifest_windows
        if all(first + n in self._windows.by_index for n in range(self._opened)):
            return None
        return "it missed the start of the pipe, which cannot be sent again"

    def _open_data(self) -> None:
        windows, index = self._windows, self._layout.manifest_windows + self._opened
        data = windows.of_stream()
        if self._end is not None or (data and data[-1].phase is Phase.FILLING):
            return
        if not data or index - data[0].index < self._layout.in_flight:
            self._opened += 1
            window = windows.open(index, set(self._active))
            self._load(window, self.supplied, self._layout.window_bytes)

    def _loaded(self, window: SentWindow, outcome: tuple[int, bytes]) -> None:
        if outcome[0]:
            super()._loaded(window, outcome)
        else:
            self._end, self._opened = window.index, self._opened - 1
            self._windows.close(window)

    @property
    def frontier(self) -> Frontier:
        return Frontier(end=self._end)


def supply_for(source: Source) -> StoredSupply:
    """The supply that suits a source: a pipe's if its size is not known."""
    return PipeSupply(source) if source.size is None else FileSupply(source)
