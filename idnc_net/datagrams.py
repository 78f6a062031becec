"""Datagrams in bulk, as they pass between sockets and the protocol."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from idnc_net.records import dataclass

MAX_DATAGRAM = 1472
"""The largest UDP payload that a transfer depends on: what a 1,500-byte IPv4 packet holds."""
MAX_JUMBO = 8972
"""The largest that is ever sent, and only over a path that has been seen to carry it."""
_MAX_BATCH_BYTES = 48 * 2**20

Address = tuple[str, int]
"""A host (IPv4 or IPv6, with no scope suffix) and a port."""
SUBNET: Address = ("subnet", 0)
"""As a destination: the group's port on every host of our IPv4 subnet, by broadcast."""
THIS_HOST: Address = ("this host", 0)
"""As a destination: those members of the group that run on this host."""

Rows = NDArray[np.uint8]


def fit_rows(lengths: NDArray[np.int64]) -> int:
    """The width of rows for these datagrams. It sets the length of any that is too long to 0."""
    if not len(lengths) or lengths.item(lengths.argmax()) <= MAX_DATAGRAM:
        return MAX_DATAGRAM
    # One long datagram among very many short ones must not make all of their rows wide.
    roomy = len(lengths) * MAX_JUMBO <= _MAX_BATCH_BYTES
    lengths[lengths > (MAX_JUMBO if roomy else MAX_DATAGRAM)] = 0
    longest = int(lengths.max())
    return max(MAX_DATAGRAM, longest + -longest % 8)


@dataclass(frozen=True)
class Batch:
    """Datagrams in order of arrival.

    The arrays are on loan: the callee may overwrite them, and must copy what it keeps.
    """

    rows: Rows
    """Writable, C-contiguous, as wide as `fit_rows` says. Bytes past a length are arbitrary."""
    lengths: NDArray[np.int64]
    """A datagram that was too long for its row has length 0."""
    times: NDArray[np.float64]
    """When each arrived, on the clock of `now`; from the kernel where it can tell."""
    source: Callable[[int], Address]
    """Who sent the datagram in a row. A function, because only control datagrams need it."""

    @classmethod
    def of(cls, datagrams: Sequence[tuple[bytes, Address, float]]) -> "Batch":
        """A batch from (datagram, source, time of arrival) triples."""
        lengths = np.array([len(data) for data, _, _ in datagrams], np.int64)
        width = fit_rows(lengths)
        block = bytearray().join(data[:width].ljust(width, b"\0") for data, _, _ in datagrams)
        return cls(
            rows=np.frombuffer(block, np.uint8).reshape(len(datagrams), width),
            lengths=lengths,
            times=np.array([time for _, _, time in datagrams], np.float64),
            source=lambda row: datagrams[row][1],
        )


@dataclass(frozen=True)
class Transmit:
    """Datagrams of equal length for one destination. Nobody writes to `rows` afterwards."""

    rows: Rows
    """C-contiguous, a datagram a row."""
    to: Address | None = None
    """None is the multicast group."""
