"""Keeps the packets and polls that overtake a receiver's welcome."""

from dataclasses import replace
from typing import NamedTuple

from idnc_net.protocol import limits
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Poll
from idnc_net.protocol.wire.inbox import Run


class HeardPoll(NamedTuple):
    poll: Poll
    arrived: float


class Backlog:
    """The welcome has a socket of its own, so it may be read after what was sent behind it.

    Without this, a receiver that is short of processor time would need those packets repaired.
    """

    def __init__(self) -> None:
        self._kept: list[Run | HeardPoll] = []
        self._room = limits.MAX_BACKLOG_BYTES

    def keep_run(self, run: Run) -> None:
        if self._has_room_for(run.rows.size):
            self._kept.append(replace(run, rows=run.rows.copy(), times=run.times.copy()))

    def keep_poll(self, poll: Poll, arrived: float) -> None:
        if self._has_room_for(codec.MIN_DATAGRAM):
            self._kept.append(HeardPoll(poll, arrived))

    def take(self) -> list[Run | HeardPoll]:
        """All that was kept, in order of arrival."""
        kept, self._kept = self._kept, []
        return kept

    def _has_room_for(self, size: int) -> bool:
        self._room -= size
        return self._room >= 0
