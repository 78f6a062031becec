"""The default encoder. Its algorithm is in `coding/packing.py`, since solvers use it too."""

from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.matrix import LossMatrix
from idnc_net.coding.packing import pack


class Packing(Encoder):
    """Packs packets with disjoint Target sets, serving the neediest receivers first."""

    name = "packing"
    default_window = 4096

    def plan(self, matrix: LossMatrix, options: PlanOptions) -> list[CodingSet]:
        return list(pack(matrix, options.max_set_size or matrix.packets))

    def next_set(self, matrix: LossMatrix, options: PlanOptions) -> CodingSet:
        return next(pack(matrix, options.max_set_size or matrix.packets))
