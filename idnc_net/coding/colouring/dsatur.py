"""Brélaz's DSATUR colouring."""

import numpy as np

from idnc_net.coding.bitrows import unpack_rows
from idnc_net.coding.budget import Budget
from idnc_net.coding.covers import first_fit
from idnc_net.coding.graph import ConflictGraph


def dsatur(graph: ConflictGraph, budget: Budget) -> list[int]:
    """Colour classes, always colouring next the vertex that sees the most colours.

    If the budget ends, the rest are coloured first-fit.
    """
    size = graph.size
    priority = np.array([mask.bit_count() for mask in graph.conflicts], np.int64)
    classes: list[int] = []
    barred: list[int] = []
    uncoloured = graph.vertices
    while uncoloured and budget.spend(8 + size // 200 + len(classes) // 8):
        vertex = int(priority.argmax())
        bit = 1 << vertex
        colour = next((c for c, mask in enumerate(barred) if not mask & bit), len(classes))
        if colour == len(classes):
            classes.append(0)
            barred.append(0)
        classes[colour] |= bit
        uncoloured ^= bit
        priority[vertex] = -1
        newly_barred = graph.conflicts[vertex] & uncoloured & ~barred[colour]
        barred[colour] |= newly_barred
        priority += size * unpack_rows([newly_barred], size)[0]
    return classes + first_fit(graph, uncoloured)
