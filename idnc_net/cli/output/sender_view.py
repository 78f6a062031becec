"""Tells the operator of `send`, `serve` or `relay` what is going on."""

import time

from idnc_net.cli.output import log, wording
from idnc_net.cli.output.formatting import Row, count
from idnc_net.cli.output.progress import Display, Speedometer, attention_first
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

    def __init__(self, display: Display, *, log_completions: bool, dry_run: bool = False) -> None:
        self._display = display
        self._log_completions = log_completions
        self._dry_run = dry_run
        self._speed: Speedometer | None = None
        self._comparing = False

    def handle(self, event: Event) -> None:
        """Take one event."""
        match event:
            case Ready():
                log.info(wording.sending_on(event))
            case Notice():
                log.notice(event.code, event.message)
            case ReceiverChanged(state) if state.status in _GONE_WRONG:
                log.warning(wording.receiver_change(state))
            case ReceiverChanged(state) if state.status == "complete":
                if self._log_completions:
                    log.info(wording.receiver_change(state))
            case ReceiverChanged(state) if not state.slow:  # A notice tells of that, and why.
                log.info(wording.receiver_change(state))
            case SendStarted():
                self._speed, self._comparing = Speedometer(), False
                log.info(self._opening(event))
            case SendProgress() if self._speed is not None:
                self._show(event, self._speed)

    def _opening(self, event: SendStarted) -> str:
        size, audience = wording.amount(event.size), count(event.receivers, "receiver")
        if self._dry_run:
            return f"dry run of {size} with {audience}"
        return f"sending {size} to {audience}" if event.receivers else f"offering {size}"

    def _show(self, event: SendProgress, speed: Speedometer) -> None:
        comparing = any(state.comparing for state in event.receivers)
        if comparing and not self._comparing:
            log.info("comparing it with what receivers already have")
        if self._comparing:  # Bytes that receivers found at home say nothing about the link.
            self._speed = speed = Speedometer()
        self._comparing = comparing
        speed.add(time.monotonic(), event.done)
        left = None if self._dry_run else speed.seconds_left(event.size)
        self._display.show(progress_rows(event, left, dry_run=self._dry_run))


def progress_rows(
    event: SendProgress, seconds_left: float | None, label: str = "all", *, dry_run: bool = False
) -> list[Row]:
    """The whole, then each receiver, with those that need attention first. None when idle."""
    if not any(state.status in _UNDER_WAY for state in event.receivers):
        return []
    share = None if event.size is None else event.done / max(event.size, 1)
    receivers = [_row(state, event.size is not None, dry_run) for state in event.receivers]
    receivers.sort(key=attention_first)
    return [Row(label, share, wording.progress(event, seconds_left)), *receivers]


def _row(state: ReceiverState, sized: bool, dry_run: bool) -> Row:
    detail = f"{state.loss:5.1%} loss"
    if state.comparing:
        detail += ", comparing"
    elif state.status != "receiving":
        detail += f", {wording.status(state, dry_run=dry_run)}"
    if state.slow:
        detail += ", slow"
    if route := wording.route(state):
        detail += f", {route}"
    alert = state.slow or state.status in _GONE_WRONG
    return Row(state.name, state.progress if sized else None, detail, alert)
