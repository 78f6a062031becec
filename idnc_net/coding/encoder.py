"""The one encoder interface: a loss matrix in, ordered coding sets out."""

from abc import ABC, abstractmethod
from typing import ClassVar

from idnc_net.coding.matrix import LossMatrix
from idnc_net.records import dataclass

CodingSet = tuple[int, ...]
"""The packets XORed into one transmission: distinct numbers from 0, ascending."""


@dataclass(frozen=True)
class PlanOptions:
    """What a caller allows an encoder for one call."""

    time_limit: float | None = None
    """Seconds after which a search returns its best. None leaves it to the encoder's own budget."""
    seed: int = 0
    """The only source of an encoder's random choices."""
    max_set_size: int | None = None
    """The most packets that one repair datagram can name. The sender splits larger sets."""


class Encoder(ABC):
    """Chooses which packets to XOR into each repair.

    To write one, subclass this, set `name` and write `plan`; `encoders/arq.py` is a short
    example. Try it with `idnc simulate --encoder file.py:Class`. To use it by name, call
    `register_encoder`; a built-in one instead gets a line in `_BUILT_IN` in `registry.py`.

    The sender calls `plan` with one window's losses, sends a repair for each set, collects new
    reports and calls it again, until nothing is wanted. One instance serves many windows, perhaps
    from several threads, so it must keep no state between calls.
    """

    name: ClassVar[str]
    strict: ClassVar[bool] = True
    """The encoder promises that no receiver wants two packets of one set. This is checked."""
    storing: ClassVar[bool] = False
    """Receivers must keep the repairs that they cannot decode yet."""
    takes_loss_rates: ClassVar[bool] = False
    """Its matrices come with `loss_rates` wherever the caller knows them."""
    expensive: ClassVar[bool] = False
    """Even a small matrix may take long, so the sender always plans in a thread."""
    default_window: ClassVar[int] = 256
    """Packets in a window unless the user chooses, which they may up to `max_window`."""
    max_window: ClassVar[int] = 8192

    @abstractmethod
    def plan(self, matrix: LossMatrix, options: PlanOptions) -> list[CodingSet]:
        """Return the sets to send before the next reports, in order; none if nothing is wanted.

        They need not cover every loss, but must repair something. `matrix.target_set(packet)` lists
        who lacks a packet, and `matrix.wants_set(receiver)` what a receiver lacks.
        """

    def next_set(self, matrix: LossMatrix, options: PlanOptions) -> CodingSet:
        """Return the one set to send when reports follow every repair. Something is wanted."""
        return self.plan(matrix, options)[0]
