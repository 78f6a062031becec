"""The default encoder: strict IDNC for windows of thousands of packets, with no graph."""

from collections.abc import Iterator

import numpy as np

from idnc_net.coding.bitrows import pack_rows, unpack_rows
from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.matrix import LossMatrix, bits

# When one receiver wants all that is left, each packet needs a slot of its own. Past this many,
# adding diversity for the others costs more time than it saves transmissions.
_LONG_TAIL = 64


class Packing(Encoder):
    """Packs packets with disjoint Target sets, serving the neediest receivers first."""

    name = "packing"
    default_window = 4096

    def plan(self, matrix: LossMatrix, options: PlanOptions) -> list[CodingSet]:
        return list(pack(matrix, options.max_set_size or matrix.packets))

    def next_set(self, matrix: LossMatrix, options: PlanOptions) -> CodingSet:
        return next(pack(matrix, options.max_set_size or matrix.packets))


class _RankedPackets:
    """The wanted packets, renumbered so that the top bit of a mask is its heaviest packet.

    A packet weighs the summed need of its receivers; of equals, the earliest is the heavier.
    """

    def __init__(self, rows: list[int], width: int) -> None:
        table = unpack_rows(rows, width)
        wanted = np.flatnonzero(table.any(axis=0))[::-1]
        table = table[:, wanted]
        weights = np.einsum("r,rp->p", np.array([row.bit_count() for row in rows]), table)
        ranking = np.argsort(weights, kind="stable")
        table = table[:, ranking]
        self.packets: list[int] = wanted[ranking].tolist()
        self.wants = pack_rows(table)
        by_packet = np.ascontiguousarray(table.T)
        self._receivers: list[int] = (np.flatnonzero(by_packet) % len(rows)).tolist()
        self._starts: list[int] = [0, *by_packet.sum(axis=1).cumsum().tolist()]

    def targets(self, rank: int) -> list[int]:
        return self._receivers[self._starts[rank] : self._starts[rank + 1]]


def pack(matrix: LossMatrix, max_size: int) -> Iterator[CodingSet]:
    """Yield strict sets of at most `max_size` packets that together cover every wanted packet."""
    rows = [row for row in dict.fromkeys(matrix.wants) if row]
    wanted = matrix.wanted
    if not rows or wanted in rows:
        yield from _uncoded(rows, wanted)
        return

    ranked = _RankedPackets(rows, wanted.bit_length())
    packets, wants, targets = ranked.packets, ranked.wants, ranked.targets
    everything = uncovered = (1 << len(packets)) - 1
    left = len(packets)
    unwanted = [everything ^ row for row in wants]
    need = [row.bit_count() for row in wants]
    order = list(range(len(rows)))
    repeated = 0

    while uncovered:
        order.sort(key=need.__getitem__, reverse=True)
        if need[order[0]] == left > _LONG_TAIL:
            yield from [(packets[rank],) for rank in reversed(bits(uncovered))]
            return
        members: list[int] = []
        fitting = everything
        for receiver in order:
            if candidates := wants[receiver] & fitting & uncovered:
                rank = candidates.bit_length() - 1
                uncovered ^= 1 << rank
                members.append(packets[rank])
                for target in targets(rank):
                    fitting &= unwanted[target]
                    need[target] -= 1
                if not fitting or len(members) == max_size:
                    break
        left -= len(members)

        # Whatever still fits is covered already. A second copy may spare a receiver a round.
        for receiver in order:
            if not fitting or len(members) == max_size:
                break
            if candidates := wants[receiver] & fitting:
                rank = (candidates & ~repeated or candidates).bit_length() - 1
                repeated |= 1 << rank
                members.append(packets[rank])
                for target in targets(rank):
                    fitting &= unwanted[target]
        members.sort()
        yield tuple(members)


def _uncoded(rows: list[int], wanted: int) -> list[CodingSet]:
    """One receiver wants everything, so nothing combines. What others want too goes first."""
    shared = 0
    for row in rows:
        if row != wanted:
            shared |= row
    return [(packet,) for packet in bits(shared) + bits(wanted ^ shared)]
