"""`idnc subscribe`."""

import base64
import contextlib
import dataclasses
import json
import sys
from collections import deque
from typing import Any

import idnc_net
from idnc_net.api.options import SubscribeOptions
from idnc_net.cli.options import DaemonOptions, LinkOptions, NetworkOptions
from idnc_net.cli.output import log, wording
from idnc_net.cli.output.formatting import Row, count
from idnc_net.cli.output.progress import Display, open_display
from idnc_net.cli.output.tty import is_terminal
from idnc_net.cli.runtime.daemon import notify_systemd
from idnc_net.cli.runtime.framing import Framing, framed
from idnc_net.cli.runtime.running import run
from idnc_net.content.messages.items import Gap, Message
from idnc_net.errors import InputError
from idnc_net.protocol.events import (
    Event,
    Notice,
    Ready,
    ReceiveProgress,
    ReceiveResult,
    ReceiveStarted,
)
from idnc_net.units import format_size

_WRITE_BYTES = 2**18
_MOST_ENDINGS = 256
_GAP_REASONS = {
    "late": "published before this subscriber joined",
    "expired": "past the deadline or the latency",
    "lost": "the stream broke off",
}


def command(
    *,
    options: SubscribeOptions,
    framing: Framing = "lines",
    daemon: DaemonOptions,
    network: NetworkOptions,
    link: LinkOptions,
) -> None:
    """Print messages as they arrive, each on a line, or send them to --output.

    It exits when the last publisher has ended, with 1 if one was lost. Messages that will never
    come are named on stderr.
    """
    if options.output is not None and framing != "lines":
        raise InputError("--output sends datagrams as they are, so it cannot go with --framing")
    if daemon.as_json and framing != "lines":
        raise InputError("--json prints lines, so it cannot go with --framing length")
    options = dataclasses.replace(options, network=network.build(), link=link.build())
    follows = options.follow or options.output is not None
    run(_subscribe(options, framing, daemon), daemon=follows, verbose=network.verbose)


class _Streams:
    """Shows how each stream is faring."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self._names: dict[str, str] = {}
        self._rows: dict[str, Row] = {}

    def handle(self, event: Event) -> None:
        match event:
            case ReceiveStarted():
                self._names[event.transfer] = event.sender
            case ReceiveProgress() if name := self._names.get(event.transfer):
                health = wording.stream_health(event.loss, event.missed, event.delay)
                detail = f"{format_size(event.done)}, {event.repaired:,} repaired, {health}"
                self._rows[event.transfer] = Row(name, None, detail, bool(event.missed))
            case ReceiveResult():
                self._names.pop(event.transfer, None)
                self._rows.pop(event.transfer, None)
        self._display.show(list(self._rows.values()))


async def _subscribe(options: SubscribeOptions, framing: str, daemon: DaemonOptions) -> None:
    # A publisher's end is logged after the items that were unread when it came.
    endings: deque[tuple[int, ReceiveResult]] = deque()
    stdout, output, taken = log.queues(), bytearray(), 0

    def on_event(event: Event) -> None:
        for observer in observers:
            observer(event)
        if isinstance(event, ReceiveResult) and (subscriber.backlog or output or endings):
            endings.append((taken + subscriber.backlog, event))
            if len(endings) > _MOST_ENDINGS:
                _log_event(endings.popleft()[1])
        else:
            _log_event(event)

    def write() -> None:
        if output:
            stdout.result(bytes(output))
            output.clear()

    subscriber = idnc_net.Subscriber(**vars(dataclasses.replace(options, on_event=on_event)))
    observers, stack = [], contextlib.ExitStack()
    prints = options.output is None or daemon.as_json
    # Whatever reads a pipe may print to the same terminal.
    if not prints or (
        is_terminal(sys.stderr) and sys.stdout.seekable() and not sys.stdout.isatty()
    ):
        observers.append(_Streams(stack.enter_context(open_display())).handle)
    try:
        if daemon.metrics_port is not None:
            from idnc_net.cli.runtime.metrics import SubscriberMetrics

            metrics = SubscriberMetrics(lambda: subscriber.statistics, lambda: subscriber.dropped)
            stack.enter_context(daemon.serve_metrics(metrics))
            observers.append(metrics.handle)
        async with subscriber:
            async for item in subscriber:
                taken += 1
                if daemon.as_json:
                    output += framed(json.dumps(_document(item)).encode(), framing)
                elif isinstance(item, Message):
                    output += framed(item.data, framing)
                else:
                    write()
                    log.warning(_describe(item))
                if not subscriber.backlog or len(output) >= _WRITE_BYTES:
                    write()
                    if endings or stdout.backlog >= _WRITE_BYTES:
                        await stdout.results_written()
                    while endings and (endings[0][0] <= taken or not subscriber.backlog):
                        _log_event(endings.popleft()[1])
    finally:
        stack.close()
        write()
        for _, event in endings:
            _log_event(event)
    await stdout.results_written()


def _document(item: Message | Gap) -> dict[str, Any]:
    if isinstance(item, Gap):
        return {"event": "gap", **dataclasses.asdict(item)}
    try:
        content = {"text": item.data.decode()}
    except UnicodeDecodeError:
        content = {"base64": base64.b64encode(item.data).decode()}
    origin = {"publisher": item.publisher, "stream": item.stream}
    return {"event": "message", "sequence": item.sequence, **origin, **content}


def _describe(gap: Gap) -> str:
    last = gap.end - 1
    which = f"message {last}" if last == gap.start else f"messages {gap.start} to {last}"
    return f"gap: {which} from {gap.publisher}: {_GAP_REASONS[gap.reason]}"


def _log_event(event: Event) -> None:
    notify_systemd(event)
    match event:
        case Ready():
            log.info(wording.listening(event))
        case Notice():
            log.notice(event.code, event.message)
        case ReceiveStarted():
            signed = f", signed by {event.signer}" if event.signer else ""
            log.info(f"subscribed to {event.sender} ({event.address}){signed}")
        case ReceiveResult(ok=True):
            log.info(
                f"{event.sender} ({event.address}) ended after {format_size(event.bytes)}, "
                f"{count(event.repaired, 'packet')} repaired"
            )
        case ReceiveResult():
            log.warning(f"lost {event.sender} ({event.address}): {event.reason}")
