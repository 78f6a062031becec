"""What a publisher remembers of its windows, from the oldest that anyone needs to the newest."""

from collections.abc import Callable, Iterator

from idnc_net.protocol.payload import Position
from idnc_net.protocol.sender.window import SentWindow
from idnc_net.protocol.spans import Spans
from idnc_net.records import dataclass

_PACKET_OVERHEAD, _WINDOW_OVERHEAD = 128, 512
"""What keeping each costs besides its bytes, here or at a subscriber."""


@dataclass
class Entry:
    """One window."""

    position: Position
    """Where it starts in the stream."""
    offset: int
    """The cost of all earlier windows."""
    youngest: float = 0.0
    """When its last message was published, at the latest."""
    expires_at: float = 0.0
    packets: list[bytes] | None = None
    """Its content, if it is kept for a member that was set aside."""
    cost: int = 0
    rests_until: float = 0.0
    """Whoever needs it had no room for it, so other windows are tried first."""


class History:
    """Has an entry for each window from `floor` on, and keeps up to `limit` bytes of them."""

    def __init__(self, first: int, limit: int) -> None:
        self.floor = self.next = first
        self.entries: dict[int, Entry] = {}
        self.kept = 0
        """The cost of the windows whose content is here."""
        self._limit = limit
        self._offset = 0

    def begin(self, position: Position) -> Entry:
        """Add the entry of the window `next`."""
        entry = self.entries[self.next] = Entry(position, self._offset)
        self.next += 1
        return entry

    def finish(self, window: SentWindow) -> None:
        """The newest window has stopped growing."""
        cost = window.size + _PACKET_OVERHEAD * window.count + _WINDOW_OVERHEAD
        self.entries[window.index].cost = cost
        self._offset += cost

    def keep(self, window: SentWindow) -> bool:
        """Copy a finished window, so that it can be closed. Returns whether there was room."""
        entry = self.entries[window.index]
        if entry.packets is None and self.kept + entry.cost <= self._limit:
            sizes = window.sizes[: window.count].tolist()
            entry.packets = [window.rows[row, :size].tobytes() for row, size in enumerate(sizes)]
            self.kept += entry.cost
        return entry.packets is not None

    def drop_while(self, is_over: Callable[[int, Entry], bool]) -> None:
        """Raise the floor over the windows that nobody will be sent again."""
        while self.floor < self.next and is_over(self.floor, self.entries[self.floor]):
            entry = self.entries.pop(self.floor)
            self.kept -= 0 if entry.packets is None else entry.cost
            self.floor += 1

    def among(self, need: Spans, start: int) -> Iterator[tuple[int, Entry]]:
        """The kept windows in `need` from `start` on, oldest first."""
        for span in need.within(max(start, self.floor), self.next):
            for index in range(*span):
                if (entry := self.entries[index]).packets is not None:
                    yield index, entry

    def cost_outside(self, need: Spans, start: int) -> int:
        """The cost of the windows from `start` on that are not in `need`."""
        return sum(
            self._offset_of(end) - self._offset_of(first)
            for first, end in need.gaps(start, self.next)
        )

    def _offset_of(self, index: int) -> int:
        return self.entries[index].offset if index < self.next else self._offset
