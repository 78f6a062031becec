"""Chooses one round's repairs: the encoder's, or parity where that pays."""

from idnc_net.coding.checked import checked_plan
from idnc_net.coding.encoder import CodingSet, PlanOptions
from idnc_net.coding.matrix import LossMatrix
from idnc_net.coding.model import transmissions_floor
from idnc_net.protocol.settings import SenderSettings

_PLANNING_SECONDS = 0.25
_WORTH_SAVING, _LEAST_SAVED = 0.03, 16
"""Parity must save this share of the window, and this many repairs, to give up instant decoding."""
_XORED_BITS_A_SECOND = 16e9
"""What a slow receiver manages. Parity may keep it busy for as long as the link takes."""
_XORS_PER_PACKET = 15
_MOST_COPIES, _ANOTHER_ROUND = 4, 0.2


def coded_repairs(
    settings: SenderSettings, listed: int, matrix: LossMatrix, seed: int
) -> list[CodingSet]:
    """The encoder's repairs, with sets of more than `listed` packets split."""
    most = None if settings.encoder.storing else listed
    options = PlanOptions(_PLANNING_SECONDS, seed, most)
    sets = [s for s, _ in checked_plan(settings.encoder, matrix, options, settings.feedback)]
    if most is None or max(map(len, sets)) <= most:
        return sets
    return [s[start : start + most] for s in sets for start in range(0, len(s), most)]


def copies_for(matrix: LossMatrix, loss: float) -> int:
    """How often to send each repair so that probably no further round is needed."""
    copies = 1
    while copies < _MOST_COPIES and matrix.losses * loss**copies > _ANOTHER_ROUND:
        copies += 1
    return copies


def parity_repairs(matrix: LossMatrix, seed: int) -> list[CodingSet]:
    from idnc_net.coding.encoders.parity import Parity

    return Parity().plan(matrix, PlanOptions(seed=seed))


def best_repairs(
    settings: SenderSettings, listed: int, rate: float, matrix: LossMatrix, seed: int
) -> list[CodingSet]:
    """The encoder's repairs, unless parity is much shorter and can be solved at this `rate`."""
    needs = zip(matrix.need_counts(), matrix.wants, strict=True)
    if any(need < wants.bit_count() for need, wants in needs):
        return parity_repairs(matrix, seed)  # Only more parity builds on what they have stored.
    sets, least = coded_repairs(settings, listed, matrix, seed), transmissions_floor(matrix)
    xors_per_packet = _XORS_PER_PACKET + least**2 / 2 / matrix.packets
    saves = len(sets) - least > max(_LEAST_SAVED, _WORTH_SAVING * matrix.packets)
    if saves and xors_per_packet * rate <= _XORED_BITS_A_SECOND:
        return parity_repairs(matrix, seed)
    return sets
