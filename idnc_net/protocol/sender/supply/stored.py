"""Windows read from a `Source`: a carousel over files, or a pipe once through."""

import math
from abc import abstractmethod
from functools import partial
from typing import ClassVar

from blake3 import blake3

from idnc_net.protocol import limits
from idnc_net.protocol.payload import Source
from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.sender.supply.base import Frontier, Supply, Workshop
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire.control import FILES, PIPE, Stage

_PACKETS_IN_FLIGHT = 1024
"""Small windows are given more room in flight, to fill a round trip."""
_MOST_IN_FLIGHT = 12
_MANIFEST_IN_FLIGHT = 2
_WINDOWS_WANTED, _LAST_SHARE = 9, 0.25
_SHORTEST, _PACKETS_PER_RECEIVER = 1024, 24
"""In shorter windows coding falls more than 2% behind an ideal code."""
_GRACE = 2.0
"""How long the first receiver that is ready for data waits for those who started with it."""


class StoredSupply(Supply):
    """What files and pipes share: the manifest goes first, and to everyone who joins later."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.size)
        self._source = source
        self._hungry: set[int] = set()  # Members that may need a window that is not open.
        self._uninformed: set[int] = set()  # Those of them that lack some of the manifest.
        self._unready: set[int] = set()
        self._gate_opens = math.inf

    def shape(self, settings: SenderSettings, packet_size: int, audience: int) -> tuple[int, int]:
        window = settings.window_within(limits.MAX_WINDOW)
        in_flight = min(_MOST_IN_FLIGHT, max(5, _PACKETS_IN_FLIGHT // window))
        return window, min(in_flight, limits.MAX_PACKETS_IN_FLIGHT // window)

    @property
    def manifest_size(self) -> int:
        return len(self._source.manifest)

    def start(self, shop: Workshop, now: float) -> None:
        super().start(shop, now)
        self._unready = set(shop.active)

    def include(self, member: Member) -> None:
        member.need.remove(self._layout.end, ENDLESS)
        for window in self._shop.flight.windows.values():
            if self._catches(member, window):
                window.pending.add(member.number)
        self._hungry.add(member.number)
        if member.stage < Stage.PREPARING:
            self._uninformed.add(member.number)

    def _catches(self, member: Member, window: SentWindow) -> bool:
        """Whether a window that is already open should stay so for this member."""
        return window.index in member.need

    def heard_from(self, member: Member, now: float) -> None:
        if member.behind is None:
            self.include(member)
        if member.stage >= Stage.DATA:
            self._unready.discard(member.number)
            self._gate_opens = min(self._gate_opens, now + _GRACE)

    @property
    def next_deadline(self) -> float:
        return self._gate_opens if self._unready else math.inf

    def advance(self, now: float) -> None:
        self._open_manifest()
        if self._unready and now >= self._gate_opens:
            self._unready.clear()
        while self._unready:  # One that is still there holds the gate; no need to see them all.
            number = next(iter(self._unready))
            if number in self._shop.active and not self._shop.active[number].quiet:
                return
            self._unready.discard(number)
        self._open_data()

    @abstractmethod
    def _open_data(self) -> None: ...

    def _open_manifest(self) -> None:
        flight = self._shop.flight
        while self._uninformed:
            if sum(not window.pooled for window in flight.windows.values()) >= _MANIFEST_IN_FLIGHT:
                return
            number = next(iter(self._uninformed))
            member = self._shop.active.get(number)
            index = self._first_unopened(member, 0) if member and not member.behind else None
            if index is None or index >= self._layout.manifest_windows:
                self._uninformed.discard(number)
                continue
            pending = {n for n, m in self._shop.active.items() if index in m.need and not m.behind}
            window = flight.open(index, pending)
            start, end = self._layout.span(index) or (0, 0)
            part = self._source.manifest[start:end]
            window.rows.reshape(-1).data[: len(part)] = part
            window.filled(len(part), blake3(part).digest())
            flight.send(window)

    def _first_unopened(self, member: Member, start: int) -> int | None:
        index = member.need.first_from(start)
        while index is not None and index in self._shop.flight.windows:
            index = member.need.first_from(index + 1)
        return index

    def _load(self, window: SentWindow, offset: int, size: int) -> None:
        def read() -> tuple[int, bytes]:
            view = window.rows.reshape(-1).data[:size]
            count = self._source.read(offset, view)
            return count, blake3(view[:count]).digest()

        self._shop.outbox.submit(self, read, partial(self._loaded, window), self._shop.on_failure)

    def _loaded(self, window: SentWindow, outcome: tuple[int, bytes], now: float) -> None:
        window.filled(*outcome)
        self.supplied += window.size * window.fresh
        self._shop.flight.send(window)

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
            # Every window but the last is repaired and stored while the next one is on its way.
            # So there are several, and the last is short, yet covers for the one before it.
            shortest = max(_SHORTEST, _PACKETS_PER_RECEIVER * audience)
            several = min(_WINDOWS_WANTED, packets // shortest)
            whole = max(1, several, math.ceil(packets / window - _LAST_SHARE))
            room, window = window * in_flight, math.ceil(packets / (whole + _LAST_SHARE))
            in_flight = min(_MOST_IN_FLIGHT, room // window)
        return window, in_flight

    def _catches(self, member: Member, window: SentWindow) -> bool:
        if not window.pooled:
            return window.index in member.need
        # Most of a pass that it missed would be sent again at the others' expense.
        early = window.phase is Phase.FILLING or window.cursor < window.count // 2
        return early and self._can_take(member, window.index)

    def _can_take(self, member: Member, index: int) -> bool:
        if member.stage != Stage.DATA or member.behind or index not in member.need:
            return False
        if not member.ordered:
            return True
        # It confirms a window only after all before it, so those must be on their way.
        earlier = member.need.bounds[0]
        windows = self._shop.flight.windows
        return index - earlier < self._layout.in_flight and all(
            before not in member.need
            or (before in windows and member.number in windows[before].pending)
            for before in range(earlier, index)
        )

    def _open_data(self) -> None:
        while self._shop.flight.pool and (index := self._next_window()) is not None:
            pending = {n for n, m in self._shop.active.items() if self._can_take(m, index)}
            start, end = self._layout.span(index) or (0, 0)
            self._load(self._shop.flight.open(index, pending), start, end - start)
            self._cursor = index + 1

    def _next_window(self) -> int | None:
        candidates = []
        for number in list(self._hungry):
            member = self._shop.active.get(number)
            index = None
            if member is not None:
                index = None if member.ordered else self._first_unopened(member, self._cursor)
                if index is None:
                    index = self._first_unopened(member, 0)
            if member is None or index is None or not self._can_take(member, index):
                self._hungry.discard(number)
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
        if all(first + n in self._shop.flight.windows for n in range(self._opened)):
            return None
        return "it missed the start of the pipe, which cannot be sent again"

    def _open_data(self) -> None:
        flight, index = self._shop.flight, self._layout.manifest_windows + self._opened
        data = [window for window in flight.windows.values() if window.pooled]
        if self._end is not None or (data and data[-1].phase is Phase.FILLING):
            return
        if not data or index - data[0].index < self._layout.in_flight:
            self._opened += 1
            window = flight.open(index, set(self._shop.active))
            self._load(window, self.supplied, self._layout.window_bytes)

    def _loaded(self, window: SentWindow, outcome: tuple[int, bytes], now: float) -> None:
        if outcome[0]:
            super()._loaded(window, outcome, now)
        else:
            self._end, self._opened = window.index, self._opened - 1
            self._shop.flight.close(window)

    @property
    def frontier(self) -> Frontier:
        return Frontier(end=self._end)


def supply_for(source: Source) -> StoredSupply:
    return PipeSupply(source) if source.size is None else FileSupply(source)
