"""One receiver's emulated link. Sans-IO: it takes batches and `now`, and gives batches."""

import heapq
import itertools
import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from idnc_net.channel.link import Link
from idnc_net.channel.loss import TraceLoss
from idnc_net.datagrams import MAX_DATAGRAM, Address, Batch

MAX_HELD = 32_768
"""Datagrams on their way at once; more are lost."""
QUEUE_SECONDS = 0.1
QUEUE_DATAGRAMS = 64
"""The queue before a rate limit holds the larger of this many full datagrams and QUEUE_SECONDS."""

_KIND, _CONTROL = 3, 0
_IPV4_HEADERS, _IPV6_HEADERS = 42, 62  # Ethernet, IP and UDP.
_MOST_PER_POLL = 1024


class LinkEmulator:
    """Applies a link's rate limit, loss, duplication, corruption and delay, in that order.

    Pass each batch to `inbound`, and call `poll_inbound` at `next_deadline` for what was delayed.
    The sockets of one host share a link; a `lane` keeps their delayed datagrams apart.

    Each effect has its own random numbers, so a seed gives the same result however datagrams are
    batched. A trace is applied to data and repairs only, which lines it up with packets.
    """

    def __init__(self, link: Link, receiver: int = 0) -> None:
        self._link = link
        seeds = np.random.SeedSequence(link.seed, spawn_key=(receiver,)).spawn(6)
        loss, self._doubles, self._damage, self._bits, self._jitter, self._feedback = (
            np.random.default_rng(seed) for seed in seeds
        )
        self._loss = link.loss_model.process(loss, receiver)
        self._spares_control = isinstance(link.loss_model, TraceLoss)
        self._holds = bool(link.delay or link.jitter or link.rate)
        self._free_at = -math.inf
        self._held: dict[int, list[tuple[float, int, bytes, Address]]] = defaultdict(list)
        self._order = itertools.count()

    @property
    def next_deadline(self) -> float | None:
        """When `poll_inbound` next has something."""
        return min((held[0][0] for held in self._held.values() if held), default=None)

    def inbound(self, batch: Batch, now: float, lane: int = 0) -> Batch | None:
        """What passes at once. It may be `batch` itself, which is never written to."""
        lost = self._lost(batch)
        times = np.minimum(batch.times, now) if self._holds else batch.times
        if self._link.rate:
            self._queue(batch, self._link.rate, times, lost)
        (kept,) = (~lost).nonzero()
        if self._link.duplicate:
            kept = kept.repeat(1 + (self._doubles.random(len(kept)) < self._link.duplicate))
        if not len(kept):
            return None
        if len(kept) == len(lost) and not (self._holds or self._link.corrupt or lost.any()):
            return batch
        source = batch.source
        passed = Batch(
            batch.rows[kept], batch.lengths[kept], times[kept], lambda row: source(kept.item(row))
        )
        if self._link.corrupt:
            self._corrupt(passed)
        if not self._holds:
            return passed
        self._hold(passed, lane)
        return None

    def poll_inbound(self, now: float, lane: int = 0) -> Batch | None:
        """Delayed datagrams that are due, with `times` as their emulated arrival."""
        held = self._held[lane]
        due: list[tuple[bytes, Address, float]] = []
        while held and held[0][0] <= now and len(due) < _MOST_PER_POLL:
            time, _, data, source = heapq.heappop(held)
            due.append((data, source, time))
        return Batch.of(due) if due else None

    def forget(self, lane: int) -> None:
        """Drop what is on its way to a socket that has closed."""
        self._held.pop(lane, None)

    def outbound_lost(self) -> bool:
        """Whether the receiver's next datagram is lost."""
        return bool(self._link.feedback_loss) and self._feedback.random() < self._link.feedback_loss

    def _lost(self, batch: Batch) -> NDArray[np.bool_]:
        if not self._spares_control:
            return self._loss.draw(len(batch.lengths))
        lost: NDArray[np.bool_] = (batch.rows[:, _KIND] != _CONTROL) & (batch.lengths > _KIND)
        (packets,) = lost.nonzero()
        lost[packets] = self._loss.draw(len(packets))
        return lost

    def _queue(
        self, batch: Batch, rate: float, times: NDArray[np.float64], lost: NDArray[np.bool_]
    ) -> None:
        """Turn `times` into departures from the bottleneck, and add its tail drops to `lost`."""
        if not len(lost):
            return
        headers = _IPV6_HEADERS if ":" in batch.source(0)[0] else _IPV4_HEADERS
        longest_wait = max(QUEUE_SECONDS, QUEUE_DATAGRAMS * (MAX_DATAGRAM + headers) * 8 / rate)
        durations = ((batch.lengths + headers) * (8 / rate)).tolist()
        for row, arrival in enumerate(times.tolist()):
            if self._free_at - arrival > longest_wait:
                lost[row] = True
            else:
                times[row] = self._free_at = max(self._free_at, arrival) + durations[row]

    def _corrupt(self, batch: Batch) -> None:
        hit = self._damage.random(len(batch.lengths)) < self._link.corrupt
        for row in (hit & (batch.lengths > 0)).nonzero()[0]:
            byte, bit = divmod(int(self._bits.random() * batch.lengths[row] * 8), 8)
            batch.rows[row, byte] ^= 1 << bit

    def _hold(self, batch: Batch, lane: int) -> None:
        link, held = self._link, self._held[lane]
        delays = link.delay + self._jitter.uniform(-link.jitter, link.jitter, len(batch.times))
        arrivals = (batch.times + np.maximum(delays, 0)).tolist()
        room = MAX_HELD - sum(map(len, self._held.values()))
        for row, length in enumerate(batch.lengths[:room].tolist()):
            data = batch.rows[row, :length].tobytes()
            heapq.heappush(held, (arrivals[row], next(self._order), data, batch.source(row)))
