"""When to poll, how long an answer may take, and what an answer says about the path."""

import math
from collections import deque
from typing import NamedTuple

from idnc_net.protocol.congestion.sample import PathSample
from idnc_net.protocol.wire.control import MICROSECONDS, Reading

TICK = 0.04
_IDLE_INTERVAL = 0.5
_REPORTS_A_SECOND, _MOST_REPORTS_A_SECOND = 200, 2000
"""What routine polls draw; the second holds once the first would make a tick too long."""
_LONG_TICK = 0.25
_SPREAD_FROM, _SPREAD_PER_MEMBER = 64, 0.0001
_MIN_PATIENCE, _MAX_PATIENCE = 0.01, 5.0
_MISSES_TO_QUIET = 6
_REMEMBERED = 1024


class Mark(NamedTuple):
    """The sender's counters as a poll left."""

    at: float
    bits: int
    datagrams: int
    paced_seconds: float
    blocked_seconds: float


def spread_for(members: int) -> float:
    """The time over which that many receivers scatter their replies."""
    return members * _SPREAD_PER_MEMBER if members > _SPREAD_FROM else 0.0


def tick_for(members: int) -> float:
    return max(TICK, min(members / _REPORTS_A_SECOND, _LONG_TICK), members / _MOST_REPORTS_A_SECOND)


class Poller:
    def __init__(self) -> None:
        self.number = -1
        """Of the last poll."""
        self.last_at = -math.inf
        self._slowest = 0.0  # The longest that an answer has lately taken.
        self._marks: dict[int, Mark] = {}
        self._to_all: deque[int] = deque(maxlen=_REMEMBERED)
        self._to_all_at = -math.inf
        self._last_bits = 0

    @property
    def patience(self) -> float:
        """After this long without an answer, the poll or the report was probably lost."""
        return min(_MAX_PATIENCE, max(_MIN_PATIENCE, 1.5 * self._slowest))

    def routine_due(self, members: int, rate: float, *, busy: bool) -> float:
        """When everyone is to be polled next. On a slow link polls take a twentieth at most."""
        interval = max(tick_for(members), 20 * self._last_bits / rate)
        return self._to_all_at + (interval if busy else max(interval, _IDLE_INTERVAL))

    def sent(self, mark: Mark, bits: int, *, to_all: bool) -> None:
        self.number += 1
        self.last_at, self._last_bits = mark.at, bits
        self._marks[self.number] = mark
        self._marks.pop(self.number - _REMEMBERED, None)
        if to_all:
            self._to_all.append(self.number)
            self._to_all_at = mark.at

    def heard_after(self, seconds: float) -> None:
        self._slowest = max(self._slowest, seconds)

    def age(self) -> None:
        """Once a tick: forget long waits by degrees."""
        self._slowest *= 0.85

    def quiet_below(self, now: float) -> int:
        """Whoever answered no poll from this number on has missed several in a row."""
        missed = 0
        for number in reversed(self._to_all):
            mark = self._marks.get(number)
            missed += mark is None or now - mark.at > self.patience
            if missed == _MISSES_TO_QUIET:
                return number
        return -1

    def sample(self, number: int, reading: Reading, arrived: float) -> PathSample | None:
        mark = self._marks.get(number)
        if mark is None:
            return None
        self.heard_after(arrived - mark.at)
        return PathSample(
            sent_at=mark.at,
            sent_bits=mark.bits,
            sent_datagrams=mark.datagrams,
            paced_seconds=mark.paced_seconds,
            blocked_seconds=mark.blocked_seconds,
            arrived_at=reading.arrived_at / MICROSECONDS,
            received_datagrams=reading.datagrams,
            round_trip=max(0.0, arrived - mark.at - reading.held / MICROSECONDS),
            backlog=reading.backlog / MICROSECONDS,
            train_rate=float(reading.train_rate) or None,
            local_drops=reading.local_drops,
        )
