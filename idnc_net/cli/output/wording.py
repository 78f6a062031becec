"""Events and results as lines of text, the same for every command."""

from idnc_net.cli.output.formatting import columns, count
from idnc_net.protocol.events import BUFFER_ADVICE, Ready, ReceiverState, SendProgress, SendResult
from idnc_net.units import format_rate, format_size, format_time


def amount(size: int | None) -> str:
    """The size of a transfer, which a pipe does not know."""
    return "a stream" if size is None else format_size(size)


def listening(ready: Ready) -> str:
    """The line that scripts wait for before they start a sender."""
    return f"listening on {_place(ready)}"


def sending_on(ready: Ready) -> str:
    """Where a sender is."""
    return f"sending on {_place(ready)}, reports to port {ready.report_port}"


def _place(ready: Ready) -> str:
    return f"{ready.interface} ({ready.address}), group {ready.group} port {ready.port}"


def receiver_change(state: ReceiverState) -> str:
    """What has just become of a receiver."""
    who = f"{state.name} ({state.address})"
    if state.status in ("waiting", "receiving"):
        return f"{who} is slower than the others" if state.slow else f"{who} joined"
    detail = state.reason or _assumption(state, None)
    return f"{who}: {state.status}" + (f": {detail}" if detail else "")


def progress(event: SendProgress, seconds_left: float | None) -> str:
    """How far a sender is."""
    done = format_size(event.done)
    parts = [done if event.size is None else f"{done} of {format_size(event.size)}"]
    parts.append(format_rate(event.rate))
    if seconds_left is not None:
        parts.append(f"{format_time(max(1, round(seconds_left)))} left")
    return ", ".join(parts)


def summary(result: SendResult, outcome: str = "verified by", noun: str = "receiver") -> list[str]:
    """A line for each receiver, then the totals. The reason for a failure is not among them."""
    if not result.receivers:
        return []
    rows = [(noun, "address", "status", "loss", "")]
    rows += [
        (r.name, r.address, r.status, f"{r.loss:.1%}", _remarks(r, result.bytes))
        for r in result.receivers
    ]
    lines = columns(rows, "<<<><")
    complete = sum(r.status == "complete" for r in result.receivers)
    audience = count(max(len(result.receivers), result.expected or 0), noun)
    size, time_taken = format_size(result.bytes), format_time(result.seconds)
    assuming = [r for r in result.receivers if r.status == "complete" and r.assumed_bytes != 0]
    outcome = "up to date at" if assuming else outcome
    lines.append(f"{size} {outcome} {complete} of {audience} in {time_taken}")
    if assuming:
        lines.append(
            f"Not everything was compared by content at {count(len(assuming), noun)}. "
            "Send with --checksum to compare every file."
        )
    lines.append(
        f"{format_size(result.wire_bytes)} on the wire: "
        f"{count(result.packets.data, 'data packet')}, {count(result.packets.repair, 'repair')}"
    )
    if any(r.local_drops for r in result.receivers):
        lines.append(f"Local drops mean a full socket buffer. On those receivers: {BUFFER_ADVICE}")
    return lines


def checked(size: int | None, assumed: int) -> str:
    """How much of a transfer was verified, and how much was only taken as up to date."""
    taken = f"{format_size(assumed)} taken as up to date by size and time"
    return f"{format_size(size - assumed)} verified, {taken}" if size and size > assumed else taken


def _assumption(state: ReceiverState, size: int | None) -> str | None:
    if state.status != "complete" or state.assumed_bytes == 0:
        return None
    if state.assumed_bytes is None:
        return "held some of it already, and is too old a version to say if it compared that"
    return checked(size, state.assumed_bytes)


def _remarks(state: ReceiverState, size: int) -> str:
    remarks = [
        state.reason,
        _assumption(state, size),
        state.note,
        "slow" if state.slow else None,
        count(state.local_drops, "local drop") if state.local_drops else None,
    ]
    return "; ".join(filter(None, remarks))
