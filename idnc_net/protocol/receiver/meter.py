"""What a receiver measures for the sender's rate control."""

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.wire.control import MICROSECONDS, Reading
from idnc_net.protocol.wire.inbox import Run

_SHORTEST_TRAIN, _LONGEST_TRAIN = 4, 64


class Meter:
    def __init__(self, overhead: int) -> None:
        self.datagrams = 0
        """Of those that the sender sent to everyone."""
        self._overhead = overhead
        self._train: NDArray[np.float64] | None = None
        self._train_bits = 0
        self._at_poll = (0.0, 0.0, 0)

    def count(self, run: Run) -> None:
        self.datagrams += len(run.rows)
        if len(run.rows) >= _SHORTEST_TRAIN:
            self._train = run.times[-_LONGEST_TRAIN:].copy()
            self._train_bits = 8 * (run.length + self._overhead)

    def polled(self, arrived: float, now: float) -> None:
        self._at_poll = arrived, max(0.0, now - arrived), self.datagrams

    def reading(self, local_drops: int, now: float) -> Reading:
        arrived, backlog, datagrams = self._at_poll
        return Reading(
            arrived_at=max(0, int(arrived * MICROSECONDS)),
            held=max(0, int((now - arrived) * MICROSECONDS)),
            backlog=int(backlog * MICROSECONDS),
            datagrams=datagrams,
            train_rate=self._take_train_rate(),
            local_drops=local_drops,
        )

    def _take_train_rate(self) -> int:
        train, self._train = self._train, None
        if train is None:
            return 0
        # A short gap, since losses and the pauses between bursts only ever make gaps longer.
        gaps = sorted((train[1:] - train[:-1]).tolist())
        gap = gaps[len(gaps) // 3]
        return int(self._train_bits / gap) if gap > 1e-8 else 0
