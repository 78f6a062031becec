"""What a coding set means to a receiver, and the measures of a schedule."""

import enum
from collections import Counter
from collections.abc import Iterable

from idnc_net.coding.audience import Audience
from idnc_net.coding.matrix import LossMatrix, mask_of
from idnc_net.errors import InputError


class Reception(enum.Enum):
    """A coding set holds none, one, or several of a receiver's wanted packets."""

    NON_INNOVATIVE = "non-innovative"
    INSTANTLY_DECODABLE = "instantly decodable"
    NON_INSTANTLY_DECODABLE = "non-instantly decodable"


def classify(matrix: LossMatrix, coding_set: Iterable[int]) -> list[Reception]:
    """Return, for each receiver, whether the set is of no use, decodable at once, or neither."""
    sent, kinds = mask_of(coding_set), list(Reception)
    return [kinds[min(2, (wants & sent).bit_count())] for wants in matrix.wants]


def is_strict(matrix: LossMatrix, coding_set: Iterable[int]) -> bool:
    """Whether no receiver wants two of the set's packets."""
    return Reception.NON_INSTANTLY_DECODABLE not in classify(matrix, coding_set)


def diversity(collection: Iterable[Iterable[int]]) -> dict[int, int]:
    """d_k: in how many of the sets each packet appears."""
    return dict(sorted(Counter(packet for members in collection for packet in members).items()))


def delay(matrix: LossMatrix, schedule: Iterable[Iterable[int]], *, storing: bool = False) -> float:
    """D: the mean slot, from 1, in which a loss is repaired if nothing more is lost.

    It is 0 for a state with no losses. The schedule must repair them all.
    """
    audience, total = Audience(matrix, storing), 0
    for slot, coding_set in enumerate(schedule, 1):
        total += slot * sum(mask.bit_count() for _, mask in audience.hear(mask_of(coding_set)))
    if audience.waiting:
        raise InputError(f"the schedule leaves receiver {audience.waiting[0]} wanting packets")
    return total / (matrix.losses or 1)


def throughput(packets: int, coded_transmissions: float) -> float:
    """The share of all transmissions that a lossless link would have needed."""
    return packets / (packets + coded_transmissions) if coded_transmissions else 1.0


def transmissions_floor(matrix: LossMatrix) -> int:
    """Return the neediest receiver's count of repairs, which no code of any kind can beat."""
    return max(matrix.need_counts(), default=0)


def delay_floor(matrix: LossMatrix) -> float:
    """Return the delay if every slot gave every receiver a packet, which no code can beat."""
    sizes = [wants.bit_count() for wants in matrix.wants]
    return sum(size * (size + 1) // 2 for size in sizes) / (sum(sizes) or 1)
