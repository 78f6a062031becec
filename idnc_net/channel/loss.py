"""Which packets a link loses: independently, in bursts, or as a recorded trace says."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from idnc_net.channel.trace import read_trace
from idnc_net.errors import InputError
from idnc_net.units import parse_probability

MAX_BURST = 10**6
"""The longest mean length of a burst, in packets."""
_FORMS = "write a probability (0.1 or 10%), burst:LOSS:MEAN_LENGTH or trace:FILE[:LINE]"


class LossProcess(Protocol):
    """The losses of one receiver, in order."""

    def draw(self, n: int) -> NDArray[np.bool_]:
        """Whether each of the next `n` packets is lost. How draws are cut up changes nothing."""


class LossModel(Protocol):
    """An immutable, picklable description of loss."""

    @property
    def mean(self) -> float:
        """The share of packets lost in the long run."""

    def process(self, rng: np.random.Generator, receiver: int) -> LossProcess:
        """Start the losses of a receiver, numbered from 0. Give each its own generator."""


@dataclass(frozen=True)
class IndependentLoss:
    """Every packet is lost with the same probability."""

    mean: float

    def process(self, rng: np.random.Generator, receiver: int) -> LossProcess:
        return _Coin(rng, self.mean)


@dataclass(frozen=True)
class BurstLoss:
    """The Gilbert-Elliott chain whose bad state loses everything and whose good state nothing."""

    mean: float
    length: float
    """The mean number of packets in a burst."""

    def __post_init__(self) -> None:
        if not 1 <= self.length <= MAX_BURST:
            raise InputError(f"the mean length of a burst must be from 1 to {MAX_BURST:,} packets")
        if self.mean > (most := self.length / (self.length + 1)):
            raise InputError(
                f"bursts of {self.length:g} packets with one packet between them lose only "
                f"{most:.1%}; lower the loss or lengthen the bursts"
            )

    def process(self, rng: np.random.Generator, receiver: int) -> LossProcess:
        return _Bursts(rng, self.mean, self.length) if self.mean else _Coin(rng, 0.0)


@dataclass(frozen=True, eq=False)
class TraceLoss:
    """Receiver i replays line i modulo the number of lines, over and over."""

    lines: tuple[NDArray[np.bool_], ...]
    notes: tuple[str, ...] = ()
    """What the reader skipped, for the user to check."""
    path: str = ""

    @property
    def mean(self) -> float:
        return float(np.mean([line.mean() for line in self.lines]))

    def process(self, rng: np.random.Generator, receiver: int) -> LossProcess:
        return _Replay(self.lines[receiver % len(self.lines)])


def parse_loss(spec: str | float) -> LossModel:
    """Read a probability, `burst:LOSS:MEAN_LENGTH` or `trace:FILE[:LINE]`.

    LINE counts the trace's receivers from 1.
    """
    kind, colon, rest = str(spec).strip().partition(":")
    if kind.lower() == "trace" and rest:
        return _trace(rest)
    if kind.lower() == "burst" and rest.count(":") == 1:
        loss, length = rest.split(":")
        try:
            packets = float(length)
        except ValueError:
            raise InputError(f"{length!r} is not a burst's mean length in packets") from None
        return BurstLoss(parse_probability(loss), packets)
    if colon or kind[:1].isalpha():
        raise InputError(f"{spec!r} is not a loss; {_FORMS}")
    return IndependentLoss(parse_probability(spec))


def _trace(place: str) -> TraceLoss:
    place = os.path.expanduser(place)  # A shell leaves a tilde after "trace:" alone.
    path, _, number = place.rpartition(":")
    if not (path and number.isdecimal() and len(number) < 10) or os.path.exists(place):
        path, number = place, ""
    table = read_trace(path, ragged=True)
    if number and not 1 <= int(number) <= len(table.rows):
        raise InputError(f"{path} has no line {number}; its lines are 1 to {len(table.rows)}")
    lines = [table.rows[int(number) - 1]] if number else table.rows
    return TraceLoss(tuple(lines), tuple(f"{path}: {note}" for note in table.notes), path)


def notes_of(models: Iterable[LossModel]) -> list[str]:
    """What was skipped in the traces among these, each said once."""
    return list(dict.fromkeys(n for m in models if isinstance(m, TraceLoss) for n in m.notes))


class _Coin:
    def __init__(self, rng: np.random.Generator, probability: float) -> None:
        self._rng = rng
        self._probability = probability

    def draw(self, n: int) -> NDArray[np.bool_]:
        return self._rng.random(n) < self._probability


class _Bursts:
    """Draws the lengths of runs, which alternate between the states, a fixed number at a time."""

    _RUNS = 128
    _LONGEST_RUN = 2**48  # Keeps sums within 64 bits when loss is vanishingly rare.

    def __init__(self, rng: np.random.Generator, mean: float, length: float) -> None:
        self._rng = rng
        # Run lengths have no memory, so starting in the steady state needs only its odds.
        first_bad = bool(rng.random() < mean)
        self._bad = np.tile([first_bad, not first_bad], self._RUNS // 2)
        leave_good = min(1.0, max(mean / (length * (1 - mean)), math.ulp(1.0)))
        self._leave = np.where(self._bad, 1 / length, leave_good)
        self._ends = np.zeros(1, np.int64)
        self._position = 0

    def draw(self, n: int) -> NDArray[np.bool_]:
        lost = np.empty(n, np.bool_)
        done = 0
        while done < n:
            if self._position == self._ends[-1]:
                runs = np.minimum(self._rng.geometric(self._leave), self._LONGEST_RUN)
                self._ends, self._position = runs.cumsum(), 0
            count = min(n - done, int(self._ends[-1]) - self._position)
            packets = np.arange(self._position, self._position + count)
            lost[done : done + count] = self._bad[self._ends.searchsorted(packets, "right")]
            self._position += count
            done += count
        return lost


class _Replay:
    def __init__(self, line: NDArray[np.bool_]) -> None:
        self._line = line
        self._position = 0

    def draw(self, n: int) -> NDArray[np.bool_]:
        lost = self._line[np.arange(self._position, self._position + n) % len(self._line)]
        self._position = (self._position + n) % len(self._line)
        return lost
