"""Decides when the transfer of a served directory is ended, so that changes can be sent."""

from idnc_net.content.source.watch import Urgency
from idnc_net.protocol.events import Event, ReceiverChanged, SendProgress, SendStarted

_LONG = 60.0


class RestartPolicy:
    """Weighs receivers that are at work against those that wait for a change.

    A receiver that is cut short resumes in the next transfer, but it loses some time. So each
    interruption in a row doubles the time that the next transfer is left alone.
    """

    def __init__(self, rescan: float) -> None:
        self._first_grace = self._grace = min(rescan, _LONG)
        self._stall_limit = _LONG
        self._began = self._progressed_at = 0.0
        self._progress: list[float] = []
        self._someone_waits = False

    def handle(self, event: Event, now: float) -> None:
        """Follow the current transfer."""
        match event:
            case SendStarted():
                self._began = self._progressed_at = now
                self._someone_waits = False
            case ReceiverChanged(state):
                self._progressed_at = now
                self._someone_waits |= state.status == "complete"
            case SendProgress(receivers=states):
                progress = [state.progress for state in states if state.status == "receiving"]
                if progress != self._progress:
                    self._progress, self._progressed_at = progress, now

    def is_idle(self, serving: bool, now: float) -> bool:
        """Whether no receiver is at work, or those that are have long been stuck."""
        return not serving or now - self._progressed_at >= self._stall_limit

    def should_restart(self, urgency: Urgency, serving: bool, now: float) -> bool:
        """Whether to end the transfer now. The caller must do so if the answer is yes."""
        if urgency is Urgency.NONE:
            return False
        if not serving:
            self._grace, self._stall_limit = self._first_grace, _LONG
            return True
        if self.is_idle(serving, now):
            self._stall_limit *= 2  # It may only have been busy with its disk.
            return True
        age = now - self._began
        if urgency is Urgency.NOW and age >= self._grace:
            self._grace = min(2 * self._grace, _LONG)
            return True
        return urgency is Urgency.UNSURE and self._someone_waits and age >= _LONG
