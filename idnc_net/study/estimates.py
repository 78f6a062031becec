"""Means with confidence intervals, and the closed forms that check the simulator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from idnc_net.errors import InputError

_NORMAL_975 = 1.959964
_STUDENT_975 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)


@dataclass
class SampleMean:
    """The mean of the values added. Sums are exact, so the order of merging cannot change it."""

    count: int = 0
    total: Fraction = Fraction(0)
    squares: Fraction = Fraction(0)

    def add(self, value: float) -> None:
        exact = Fraction(value)
        self.merge(SampleMean(1, exact, exact * exact))

    def merge(self, other: SampleMean) -> None:
        self.count += other.count
        self.total += other.total
        self.squares += other.squares

    @property
    def mean(self) -> float:
        return float(self.total / (self.count or 1))

    @property
    def ci95(self) -> float | None:
        """The half-width of Student's interval for the mean; None from fewer than two values."""
        if self.count < 2:
            return None
        freedom = self.count - 1
        variance = (self.squares - self.total**2 / self.count) / freedom
        if freedom <= len(_STUDENT_975):
            quantile = _STUDENT_975[freedom - 1]
        else:  # The first terms of the quantile's expansion in 1 / freedom.
            quantile = _NORMAL_975 + 2.3723 / freedom + 2.8225 / freedom**2
        return quantile * math.sqrt(variance / self.count)


def expected_rlnc(packets: int, losses: Sequence[float]) -> float:
    """The ideal code's mean coded transmissions, given each receiver's independent loss rate.

    A receiver's extra transmissions are negative binomial; the block takes their maximum.
    """
    rates, counts = np.unique([loss for loss in losses if loss], return_counts=True)
    if packets < 1 or not ((rates > 0) & (rates < 1)).all():
        raise InputError("the closed form needs 1 packet or more and loss rates from 0 to below 1")
    log_chance = packets * np.log1p(-rates)
    finished = np.zeros(len(rates))
    total, extra = 0.0, 0
    # Rounding may keep the tail from ever reaching zero, so it also ends where terms vanish.
    while not extra or (finished < 0.5).any() or (log_chance > -40).any():
        finished += np.exp(log_chance)
        total += 1 - float(np.prod(np.minimum(finished, 1) ** counts))
        extra += 1
        log_chance += np.log(rates * (packets + extra - 1) / extra)
    return total


def expected_arq(packets: int, losses: Sequence[float]) -> float:
    """Return the mean number of repairs that plain resending takes, given each loss rate."""
    return packets * expected_rlnc(1, losses)
