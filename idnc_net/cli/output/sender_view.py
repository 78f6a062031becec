"""Tells the operator of `send` or `serve` what is going on."""

import time

from idnc_net.cli.output import log, wording
from idnc_net.cli.output.formatting import Row, count
from idnc_net.cli.output.progress import Display, Speedometer
from idnc_net.protocol.events import (
    Event,
    Notice,
    Ready,
    ReceiverChanged,
    ReceiverState,
    SendProgress,
    SendStarted,
)

_UNDER_WAY = ("waiting", "receiving")
_GONE_WRONG = ("failed", "lost", "dropped")


class SenderView:
    """Logs events and keeps the progress display current."""

    def __init__(self, display: Display, *, log_completions: bool) -> None:
        self._display = display
        self._log_completions = log_completions
        self._speed: Speedometer | None = None

    def handle(self, event: Event) -> None:
        """Take one event."""
        match event:
            case Ready():
                log.info(wording.sending_on(event))
            case Notice():
                log.warning(event.message)
            case ReceiverChanged(state) if state.status in _GONE_WRONG:
                log.warning(wording.receiver_change(state))
            case ReceiverChanged(state) if state.status == "complete":
                if self._log_completions:
                    log.info(wording.receiver_change(state))
            case ReceiverChanged(state) if not state.slow:  # A notice tells of that, and why.
                log.info(wording.receiver_change(state))
            case SendStarted():
                self._speed = Speedometer()
                size, audience = (
                    wording.amount(event.size),
                    count(event.receivers, "receiver"),
                )
                log.info(f"sending {size} to {audience}" if event.receivers else f"offering {size}")
            case SendProgress() if self._speed is not None:
                self._speed.add(time.monotonic(), event.done)
                self._display.show(progress_rows(event, self._speed.seconds_left(event.size)))


def progress_rows(event: SendProgress, seconds_left: float | None, label: str = "all") -> list[Row]:
    """The whole, then each receiver, with those that need attention first. None when idle."""
    if not any(state.status in _UNDER_WAY for state in event.receivers):
        return []
    share = None if event.size is None else event.done / max(event.size, 1)
    receivers = [_row(state, event.size is not None) for state in event.receivers]
    receivers.sort(key=lambda row: (not row.alert, len(row.label), row.label))
    return [Row(label, share, wording.progress(event, seconds_left)), *receivers]


def _row(state: ReceiverState, sized: bool) -> Row:
    detail = f"{state.loss:5.1%} loss"
    if state.status != "receiving":
        detail += f", {state.status}"
    if state.slow:
        detail += ", slow"
    alert = state.slow or state.status in _GONE_WRONG
    return Row(state.name, state.progress if sized else None, detail, alert)
