"""Tells the operator of `receive` what is going on."""

import time
from dataclasses import dataclass, field

from idnc_net.cli.output import log, wording
from idnc_net.cli.output.formatting import Row, count
from idnc_net.cli.output.progress import Display, Speedometer
from idnc_net.protocol.events import (
    Event,
    Notice,
    Ready,
    ReceiveProgress,
    ReceiveResult,
    ReceiveStarted,
)
from idnc_net.units import format_rate, format_size, format_time


@dataclass
class _Transfer:
    row: Row
    speed: Speedometer = field(default_factory=Speedometer)
    comparing: bool = False


class ReceiverView:
    """Logs events and keeps a bar for each transfer under way."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self._transfers: dict[str, _Transfer] = {}

    def handle(self, event: Event) -> None:
        """Take one event."""
        match event:
            case Ready():
                log.info(wording.listening(event))
            case Notice():
                log.notice(event.code, event.message)
            case ReceiveStarted():
                self._transfers[event.transfer] = _Transfer(Row(event.sender, 0.0, "starting"))
                size = wording.amount(event.size)
                signed = f", signed by {event.signer}" if event.signer else ""
                log.info(f"receiving {size} from {event.sender} ({event.address}){signed}")
            case ReceiveProgress() if transfer := self._transfers.get(event.transfer):
                if event.comparing and not transfer.comparing:
                    log.info("comparing it with what is here already")
                transfer.comparing = event.comparing
                if not event.comparing:  # Bytes that are found here say nothing about the link.
                    transfer.speed.add(time.monotonic(), event.done)
                transfer.row = _row(transfer.row.label, event, transfer.speed)
                self._show()
            case ReceiveResult():
                self._transfers.pop(event.transfer, None)
                self._show()
                _log_result(event)

    def _show(self) -> None:
        self._display.show([transfer.row for transfer in self._transfers.values()])


def _row(label: str, event: ReceiveProgress, speed: Speedometer) -> Row:
    share = None if event.size is None else event.done / max(event.size, 1)
    if event.comparing:
        return Row(label, share, f"comparing, {format_size(event.done)} found here")
    parts = [format_size(event.done), format_rate(8 * speed.bytes_per_second)]
    if (left := speed.seconds_left(event.size)) is not None:
        parts.append(f"{format_time(max(1, round(left)))} left")
    parts.append(f"{event.loss:.1%} loss")
    return Row(label, share, ", ".join(parts))


def _log_result(result: ReceiveResult) -> None:
    origin = f"from {result.sender} ({result.address})"
    if not result.ok:
        log.error(f"the transfer {origin} failed: {result.reason}")
        return
    size, assumed = format_size(result.bytes - result.skipped_bytes), ""
    origin += f", with {wording.skipped(result.skipped_bytes)}," if result.skipped_bytes else ""
    if result.assumed_bytes:
        split = wording.checked(result.bytes, result.assumed_bytes)
        assumed = f" ({split}; --checksum at the sender compares content)"
    if not result.changed:
        log.info(f"already up to date with {size} {origin.rstrip(',')}{assumed}")
        return
    paths = result.names if result.changed_paths == (".",) else result.changed_paths
    names, how = wording.some_of(paths), f"{count(result.repaired, 'packet')} repaired"
    if result.reused_bytes > result.assumed_bytes:  # Repairs that mend its gaps are not counted.
        how = wording.origins(result.reused_bytes, result.fetched_bytes)
    if result.device is not None:
        names = f"{format_size(result.written_bytes)} written to {result.device} and read back"
    log.info(
        f"{'updated' if assumed else 'verified'} {size} {origin}{assumed} "
        f"in {format_time(result.seconds)}, {result.loss:.1%} loss, {how}"
        + (f": {names}" if names else "")
    )
