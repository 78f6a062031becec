"""A loss state with the names that its file gave, and the limits on its size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from idnc_net.channel.table import MAX_RECEIVERS, check_limit
from idnc_net.coding.graph import Losses
from idnc_net.coding.matrix import LossMatrix
from idnc_net.errors import InputError

MAX_FILE_BYTES = 64 * 2**20
MAX_WANTED = 32_768
"""Packets that somebody lost, or vertices of a graph."""
MAX_LOSSES = 1_000_000
"""Lost (receiver, packet) pairs, or edges of a graph."""

PacketRange = tuple[int, int]
"""The first and last packet to keep, counted from 1."""


@dataclass(frozen=True)
class State:
    """The losses in a file, with their names. Only packets and receivers with a loss are kept."""

    losses: Losses
    """A matrix or, from a DIMACS file, a bare conflict graph."""
    packet_names: tuple[str, ...]
    receiver_names: tuple[str, ...]
    total_packets: int
    """K_T: with the packets that nobody lost."""
    notes: tuple[str, ...] = ()
    """What the reader assumed or skipped, for the user to check."""


def check_size(wanted: int, losses: int) -> None:
    advice = "; take a part with --packets FIRST:LAST"
    check_limit(wanted, MAX_WANTED, "lost packets", advice)
    check_limit(losses, MAX_LOSSES, "losses", advice)


def clip(selected: PacketRange | None, packets: int) -> range:
    """The packet numbers, from 1, that `selected` keeps."""
    first, last = selected or (1, packets)
    if selected and not 1 <= first <= min(last, packets):
        raise InputError(f"packets {first}:{last} do not lie within the file's 1:{packets}")
    return range(first, min(last, packets) + 1)


def state_of_table(
    lost: NDArray[np.bool_],
    selected: PacketRange | None,
    packet_names: Sequence[str] = (),
    receiver_names: Sequence[str] = (),
) -> State:
    """Make a state of a loss table. Unnamed packets count from 1, and receivers from R1."""
    check_limit(len(lost), MAX_RECEIVERS, "receivers")
    kept = clip(selected, lost.shape[1])
    lost = lost[:, kept.start - 1 : kept.stop - 1]
    wanted = lost.any(axis=0)
    check_size(int(np.count_nonzero(wanted)), int(np.count_nonzero(lost)))
    rows, columns = np.flatnonzero(lost.any(axis=1)), np.flatnonzero(wanted)
    numbers = (columns + kept.start).tolist()
    return State(
        LossMatrix.from_array(lost[np.ix_(rows, columns)]),
        tuple(packet_names[number - 1] if packet_names else str(number) for number in numbers),
        tuple(receiver_names[row] if receiver_names else f"R{row + 1}" for row in rows.tolist()),
        len(kept),
    )
