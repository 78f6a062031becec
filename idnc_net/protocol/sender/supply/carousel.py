"""The order in which stored windows are opened, and the waits that let members share them."""

import math
from collections.abc import Callable, Container, Iterable

from idnc_net.protocol.payload import Span
from idnc_net.protocol.sender.members import Member


class Carousel:
    """Goes round those windows in a range that anyone needs, so that a latecomer delays nobody."""

    def __init__(
        self,
        numbers: Span,
        active: dict[int, Member],
        opened: Container[int],
        can_take: Callable[[Member, int], bool],
    ) -> None:
        self.unserved: set[int] = set()
        """Members that may need a window that is not open. Add one whenever that may be so."""
        self._start, self._end = numbers
        self._active, self._opened, self._can_take = active, opened, can_take
        self._cursor = self._start

    def turn(self) -> tuple[int, set[int]] | None:
        """The next window to open, and the members that it is for."""
        candidates = []
        for number in list(self.unserved):
            member, index = self._active.get(number), None
            if member is not None and not member.ordered:
                index = self._first_unopened(member, self._cursor)
            if member is not None and index is None:
                index = self._first_unopened(member, self._start)
            if member is None or index is None or not self._can_take(member, index):
                self.unserved.discard(number)
            else:
                candidates.append(index)
        if not candidates:
            return None
        index = min(candidates, key=lambda index: (index < self._cursor, index))
        self._cursor = index + 1
        return index, {n for n, member in self._active.items() if self._can_take(member, index)}

    def _first_unopened(self, member: Member, start: int) -> int | None:
        index = member.need.first_from(start)
        while index is not None and index in self._opened:
            index = member.need.first_from(index + 1)
        return index if index is not None and index < self._end else None


class Gate:
    """Holds something back until some members have arrived, or the first has waited long enough."""

    def __init__(self, awaited: Iterable[int]) -> None:
        self._awaited = set(awaited)
        self._opens_at = math.inf

    @property
    def next_deadline(self) -> float:
        return self._opens_at if self._awaited else math.inf

    def arrive(self, number: int, deadline: float = math.inf) -> None:
        """This member is ready, and will wait for the others until `deadline`."""
        self._awaited.discard(number)
        self._opens_at = min(self._opens_at, deadline)

    def is_open(self, is_present: Callable[[int], bool], now: float) -> bool:
        if now >= self._opens_at:
            self._awaited.clear()
        while self._awaited:  # One that still answers is enough to wait for.
            number = next(iter(self._awaited))
            if is_present(number):
                return False
            self._awaited.discard(number)
        return True
