"""Turns a round's reports into repairs that fit on the wire."""

from idnc_net.coding.checked import checked_plan
from idnc_net.coding.encoder import CodingSet, PlanOptions
from idnc_net.coding.matrix import LossMatrix
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire import codec as wire

_TIME_LIMIT = 0.25
_INLINE_LOSSES = 8000
"""Up to here a cheap encoder takes a few milliseconds, less than a thread would cost."""


class Planner:
    def __init__(self, settings: SenderSettings) -> None:
        self._encoder = settings.encoder
        self._feedback = settings.feedback
        self._max_set_size = None if self._encoder.storing else wire.MAX_LISTED

    def is_quick(self, matrix: LossMatrix) -> bool:
        return not self._encoder.expensive and matrix.losses <= _INLINE_LOSSES

    def plan(self, matrix: LossMatrix, seed: int) -> list[CodingSet]:
        options = PlanOptions(_TIME_LIMIT, seed, self._max_set_size)
        sets = [
            members for members, _ in checked_plan(self._encoder, matrix, options, self._feedback)
        ]
        most = self._max_set_size
        if most is None or max(map(len, sets)) <= most:
            return sets
        return [s[start : start + most] for s in sets for start in range(0, len(s), most)]
