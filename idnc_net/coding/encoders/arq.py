"""Plain resending, the baseline."""

from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.matrix import LossMatrix, bits


class Arq(Encoder):
    """Resends every wanted packet uncoded, in packet order."""

    name = "arq"
    default_window = 4096

    def plan(self, matrix: LossMatrix, options: PlanOptions) -> list[CodingSet]:
        return [(packet,) for packet in bits(matrix.wanted)]

    def next_set(self, matrix: LossMatrix, options: PlanOptions) -> CodingSet:
        wanted = matrix.wanted
        return ((wanted & -wanted).bit_length() - 1,)
