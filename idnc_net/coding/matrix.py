"""The loss matrix: who wants which packets, as bit masks."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate
from typing import TYPE_CHECKING

from idnc_net.errors import InputError
from idnc_net.records import dataclass

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

_FEW_BITS = 24  # Up to here, peeling bits off beats a pass over the binary digits.


def bits(mask: int) -> list[int]:
    """The positions of the ones in `mask`, ascending."""
    if mask.bit_count() > _FEW_BITS:
        gaps = bin(mask)[:1:-1].split("1")[:-1]
        return list(accumulate([len(gap) + 1 for gap in gaps], initial=-1))[1:]
    positions = []
    while mask > 0:
        top = mask.bit_length() - 1
        positions.append(top)
        mask ^= 1 << top
    positions.reverse()
    return positions


def mask_of(positions: Iterable[int]) -> int:
    """The mask with a one at each of `positions`."""
    mask = 0
    for position in positions:
        mask |= 1 << int(position)
    return mask


@dataclass(frozen=True)
class LossMatrix:
    """Which receiver lacks which packet: the state feedback matrix. Both are numbered from 0.

    Make one with `from_wants` or `from_array`. Receivers that want nothing and packets that nobody
    wants may be present.
    """

    packets: int
    wants: tuple[int, ...]
    """A mask per receiver: bit k is set if it lacks packet k."""
    needs: tuple[int, ...] | None = None
    """How many more innovative repairs each storing receiver needs. None: as many as it wants."""
    loss_rates: tuple[float, ...] | None = None
    """The share of packets that each receiver loses, below 1. See `Encoder.takes_loss_rates`."""

    def __post_init__(self) -> None:
        if self.packets < 0:
            raise InputError(f"a loss matrix cannot have {self.packets} packets")
        if self.wants and (min(self.wants) < 0 or max(self.wants) >> self.packets):
            raise InputError(f"a Wants set names a packet outside 0..{self.packets - 1}")
        if self.needs is not None and len(self.needs) != len(self.wants):
            raise InputError(f"{len(self.needs)} needs given for {len(self.wants)} receivers")
        if (rates := self.loss_rates) is not None and (
            len(rates) != len(self.wants) or not all(0 <= rate < 1 for rate in rates)
        ):
            raise InputError("give one loss rate for each receiver, from 0 to below 1")

    @classmethod
    def from_wants(cls, wants: Iterable[Iterable[int]], packets: int | None = None) -> LossMatrix:
        """From each receiver's Wants set. `packets` defaults to the highest number plus one."""
        sets = [list(wanted) for wanted in wants]
        if any(packet < 0 for wanted in sets for packet in wanted):
            raise InputError("packets are numbered from 0; a Wants set holds a negative number")
        masks = tuple(map(mask_of, sets))
        return cls(max(masks, default=0).bit_length() if packets is None else packets, masks)

    @classmethod
    def from_array(cls, lost: ArrayLike) -> LossMatrix:
        """From a table with a row per receiver and a column per packet, 1 = lost."""
        import numpy as np

        from idnc_net.coding.bitrows import pack_rows

        try:
            table = np.asarray(lost)
        except ValueError:
            raise InputError("the rows of a loss table must have equal lengths") from None
        if table.ndim != 2:
            raise InputError(f"a loss table has 2 dimensions, not {table.ndim}")
        if table.dtype != bool and not ((table == 0) | (table == 1)).all():
            raise InputError("a loss table may hold only 0 and 1")
        return cls(table.shape[1], tuple(pack_rows(table.astype(bool, copy=False))))

    def to_array(self) -> NDArray[np.bool_]:
        """A row per receiver and a column per packet, True = lost."""
        from idnc_net.coding.bitrows import unpack_rows

        return unpack_rows(self.wants, self.packets)

    @property
    def receivers(self) -> int:
        return len(self.wants)

    @property
    def wanted(self) -> int:
        """The mask of the packets that anyone wants."""
        union = 0
        for wants in self.wants:
            union |= wants
        return union

    @property
    def losses(self) -> int:
        """The number of lost (receiver, packet) pairs."""
        return sum(wants.bit_count() for wants in self.wants)

    def wants_set(self, receiver: int) -> list[int]:
        """The packets that `receiver` lacks."""
        return bits(self.wants[receiver])

    def target_set(self, packet: int) -> list[int]:
        """The receivers that lack `packet`."""
        return [receiver for receiver, wants in enumerate(self.wants) if wants >> packet & 1]

    def need_counts(self) -> tuple[int, ...]:
        """The least number of receptions that each receiver still needs."""
        if self.needs is None:
            return tuple(wants.bit_count() for wants in self.wants)
        # Whoever still wants a packet needs a repair, whatever its report claims.
        return tuple(
            min(max(need, 1), wants.bit_count())
            for need, wants in zip(self.needs, self.wants, strict=True)
        )

    def after(self, coding_set: Iterable[int]) -> LossMatrix:
        """The state once every receiver has heard `coding_set` and decoded it if it could."""
        sent = mask_of(coding_set)
        left = (w & ~sent if (w & sent).bit_count() == 1 else w for w in self.wants)
        return LossMatrix(self.packets, tuple(left), loss_rates=self.loss_rates)
