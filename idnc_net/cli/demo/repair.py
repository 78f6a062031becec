"""Picks, from the repairs that a sender really planned, the one that shows the idea best."""

from dataclasses import dataclass

from idnc_net.protocol.events import RoundPlanned

MOST_COLUMNS = 8
_SETS_PER_ROUND = 64
_ROUNDS = 100


@dataclass(frozen=True)
class Repair:
    """One XOR, and what each receiver had reported when it was chosen."""

    window: int
    packets: tuple[int, ...]
    lacked: dict[str, tuple[int, ...]]
    """For each receiver, those of the packets that it wanted."""

    @property
    def decoders(self) -> dict[str, int]:
        """The receivers that lacked just one, and so decode it on arrival."""
        return {name: lost[0] for name, lost in self.lacked.items() if len(lost) == 1}


class RepairFinder:
    """Looks at a bounded sample, because it runs inside the sender's loop."""

    def __init__(self) -> None:
        self.best: Repair | None = None
        self._rounds = 0

    def consider(self, plan: RoundPlanned) -> None:
        """Take the repairs of one round."""
        self._rounds += 1
        if self._rounds > _ROUNDS:
            return
        looked_at = 0
        for packets in plan.coding_sets[:_SETS_PER_ROUND]:
            if len(packets) < 2 or looked_at > _SETS_PER_ROUND * MOST_COLUMNS:
                continue
            looked_at += len(packets)
            lacked = {name: tuple(p for p in packets if mask >> p & 1) for name, mask in plan.wants}
            repair = Repair(plan.window, packets, lacked)
            if self.best is None or _merit(repair) > _merit(self.best):
                self.best = repair


def _merit(repair: Repair) -> tuple[bool, bool, int, int]:
    decoded = repair.decoders.values()
    different = len(set(decoded))
    return different > 1, len(repair.packets) <= MOST_COLUMNS, len(decoded), different
