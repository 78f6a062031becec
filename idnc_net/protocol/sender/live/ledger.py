"""Who wants which packets of one window, and which repairs are on their way."""

import math
from collections import deque
from collections.abc import Iterable

from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.matrix import bits, mask_of
from idnc_net.protocol.wire.control import Heard
from idnc_net.records import dataclass

_FLIGHTS_KEPT = 64


@dataclass
class _Flight:
    """Repairs that left together, and their place among the data and the polls."""

    sets: list[int]
    after_data: tuple[int, int]
    after_poll: float = math.inf

    def precedes(self, seen: Heard) -> bool:
        return (seen.window, seen.packets) > self.after_data or seen.poll > self.after_poll


class Ledger:
    """Subscribers repeat their NACKs freely, so it tells new wants from those already served.

    A NACK names the latest packet and poll that its subscriber had seen. Repairs that left before
    those have had their chance, and later ones are taken to arrive. So no timer is needed, and a
    lost repair is sent again after one round trip, however long that is.
    """

    def __init__(self) -> None:
        self.wants: dict[int, int] = {}
        """For each member, the mask of the packets that no repair under way gives it."""
        self.due: dict[int, float] = {}
        """When each packet that is worth repairing must be."""
        self.named = 0
        """The mask of all packets that anyone has asked for."""
        self.planned_at = -math.inf
        self._flights: deque[_Flight] = deque(maxlen=_FLIGHTS_KEPT)

    def take_nack(self, member: int, mask: int, seen: Heard) -> int:
        """Note all that the member lacks, and return the mask of what it newly wants."""
        for flight in self._flights:
            if not flight.precedes(seen):
                mask = _after(flight.sets, mask)
        before, self.wants[member] = self.wants.get(member, 0), mask
        return mask & ~before

    def rows(self, pending: set[int]) -> dict[int, int]:
        """The loss matrix of what is worth repairing, by member."""
        worth = mask_of(self.due)
        rows = {n: mask & worth for n, mask in self.wants.items() if n in pending and mask & worth}
        self._keep_due(rows.values())
        return rows

    def sending(self, sets: list[CodingSet], after_data: tuple[int, int]) -> None:
        """Note repairs that will leave before any data past `after_data`."""
        masks = [mask_of(members) for members in sets]
        self._flights.append(_Flight(masks, after_data))
        self.wants = {member: _after(masks, mask) for member, mask in self.wants.items()}
        self._keep_due(self.wants.values())

    def sent(self, after_poll: int) -> None:
        """All repairs have left."""
        for flight in self._flights:
            flight.after_poll = min(flight.after_poll, after_poll)

    def _keep_due(self, masks: Iterable[int]) -> None:
        wanted = 0
        for mask in masks:
            wanted |= mask
        self.due = {packet: self.due[packet] for packet in bits(wanted) if packet in self.due}


def _after(sets: list[int], lacking: int) -> int:
    """What is still lacking once these repairs have arrived."""
    for members in sets:
        if (members & lacking).bit_count() == 1:
            lacking &= ~members
    return lacking
