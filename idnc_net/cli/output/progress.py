"""Progress on stderr: redrawn in place on a terminal, and an occasional line anywhere else."""

import contextlib
import os
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Protocol

from idnc_net.cli.output import log
from idnc_net.cli.output.formatting import Row
from idnc_net.cli.output.tty import is_terminal

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_OF_HISTORY = 8.0


def attention_first(row: Row) -> tuple[bool, int, str]:
    """A key that sorts rows with an alert to the top, and r2 before r10."""
    return not row.alert, len(row.label), row.label


class Display(Protocol):
    """Where progress goes."""

    def show(self, rows: Sequence[Row]) -> None:
        """Replace what is shown. The most important row comes first."""


@contextlib.contextmanager
def open_display(*, bars: bool = True) -> Iterator[Display]:
    """The display that suits stderr. Turn `bars` off if others may write to the same terminal."""
    display: Display = _Lines()
    if bars and is_terminal(sys.stderr) and os.environ.get("TERM") != "dumb":
        from idnc_net.cli.output.terminal import Bars

        if (drawn := Bars(log.queues().stderr)).supported:
            display = drawn
    try:
        yield display
    finally:
        display.show([])


class _Lines:
    def __init__(self) -> None:
        self._due: float | None = None

    def show(self, rows: Sequence[Row]) -> None:
        now = time.monotonic()
        if not rows:
            self._due = None
        elif self._due is None:
            self._due = now + _SECONDS_BETWEEN_LINES
        elif now >= self._due:
            self._due = now + _SECONDS_BETWEEN_LINES
            log.info(f"{rows[0].label}: {rows[0].detail}")


class Speedometer:
    """The recent speed of one transfer, which forgets a resumed start or an earlier stall."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque(maxlen=256)

    def add(self, now: float, done: int) -> None:
        """Note how many bytes are done."""
        if self._samples and done < self._samples[-1][1]:  # A late receiver set the total back.
            self._samples.clear()
        self._samples.append((now, done))
        while len(self._samples) > 2 and now - self._samples[1][0] > _SECONDS_OF_HISTORY:
            self._samples.popleft()

    @property
    def bytes_per_second(self) -> float:
        """Zero until two samples differ."""
        (then, before), (now, done) = self._samples[0], self._samples[-1]
        return (done - before) / (now - then) if now > then else 0.0

    def seconds_left(self, size: int | None) -> float | None:
        """None while it cannot be told."""
        speed = self.bytes_per_second
        return (size - self._samples[-1][1]) / speed if size is not None and speed else None
