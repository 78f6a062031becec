"""`idnc publish`."""

import asyncio
import contextlib
import sys
from dataclasses import asdict, replace

import idnc_net
from idnc_net.api.options import PublishOptions
from idnc_net.cli.options import DaemonOptions, NetworkOptions
from idnc_net.cli.output import log, wording
from idnc_net.cli.output.formatting import Row, count
from idnc_net.cli.output.progress import attention_first, open_display
from idnc_net.cli.output.tty import is_terminal
from idnc_net.cli.runtime.daemon import notify_systemd
from idnc_net.cli.runtime.framing import Framing, Splitter
from idnc_net.cli.runtime.passphrase import with_signing_key
from idnc_net.cli.runtime.running import run
from idnc_net.cli.runtime.stdio import Input, enter_key
from idnc_net.errors import InputError
from idnc_net.protocol.events import (
    Event,
    Notice,
    Ready,
    ReceiverChanged,
    SendProgress,
    SendResult,
    SendStarted,
)
from idnc_net.units import format_rate, format_time

_LAST_REPAIRS = 2.0
"""How long a bridge that is stopped waits for its subscribers to confirm the end."""


def command(
    *,
    options: PublishOptions,
    framing: Framing = "lines",
    daemon: DaemonOptions,
    network: NetworkOptions,
) -> None:
    """Multicast the lines of stdin, or the datagrams of --input, as messages.

    Each leaves at once. At the end of stdin it waits until every subscriber has everything. The
    exit status is 1 if a subscriber was lost, or fewer than --receivers stayed to the end.
    """
    options = with_signing_key(replace(options, network=network.build()))
    if options.input is not None and framing != "lines":
        raise InputError("--input takes datagrams as they are, so it cannot go with --framing")
    work = _publish(options, framing, daemon, network)
    result, messages = run(work, daemon=options.input is not None, verbose=network.verbose)
    if not result.ok:
        log.error(result.reason or "the stream fell short")
    if daemon.as_json:
        log.print_json(asdict(result) | {"messages": messages})
    else:
        published = f"in {count(messages, 'message')} published to"
        log.print_result(*wording.summary(result, published, "subscriber"))
    if not result.ok:
        raise SystemExit(1)


async def _publish(
    options: PublishOptions, framing: str, daemon: DaemonOptions, network: NetworkOptions
) -> tuple[SendResult, int]:
    def on_event(event: Event) -> None:
        notify_systemd(event)
        if metrics is not None:
            metrics.handle(event)
        match event:
            case Ready() if options.input is not None:
                log.info(wording.sending_on(event))
                log.info(f"publishing what arrives at {options.input}. On each host, run:")
                flags = network.peer_flags(event, options.sign_key)
                log.info(f"    idnc subscribe --output udp://127.0.0.1:PORT --latency 120ms{flags}")
            case SendStarted() if options.input is not None:
                pass
            case SendProgress() if is_shown:
                display.show(_rows(event, publisher))
            case Ready():
                log.info(wording.sending_on(event))
                if options.receivers != 0:
                    log.info(f"waiting up to {format_time(options.wait)}. On each host, run:")
                    flags = "" if framing == "lines" else f" --framing {framing}"
                    flags += network.peer_flags(event, options.sign_key)
                    log.info(f"    idnc subscribe{flags}")
            case SendStarted():
                log.info(f"publishing to {count(event.receivers, 'subscriber')}")
                if framing == "lines" and is_terminal(sys.stdin):
                    log.info("each line that you type is a message; Ctrl-D ends the stream")
            case ReceiverChanged(state) if state.status in ("failed", "lost"):
                log.warning(wording.receiver_change(state))
            case ReceiverChanged(state) if state.status != "complete":
                log.info(wording.receiver_change(state))
            case Notice():
                log.notice(event.code, event.message)

    is_bridge, metrics = options.input is not None, None
    is_shown = is_bridge or (is_terminal(sys.stderr) and not is_terminal(sys.stdin))
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(open_display(bars=is_shown))
        start = None if is_bridge else stack.enter_context(enter_key(stdin_is_payload=True))
        publisher = idnc_net.Publisher(**vars(replace(options, start=start, on_event=on_event)))
        if daemon.metrics_port is not None:
            from idnc_net.cli.runtime.metrics import PublisherMetrics

            metrics = PublisherMetrics(lambda: (publisher.published, publisher.dropped))
            stack.enter_context(daemon.serve_metrics(metrics))
        async with publisher:
            try:
                await (
                    _bridge(publisher) if is_bridge else _copy_input(publisher, Splitter(framing))
                )
            except InputError:
                await publisher.flush()  # What came before the bad input is good.
                raise
    return publisher.result, publisher.published


def _rows(event: SendProgress, publisher: "idnc_net.Publisher") -> list[Row]:
    states = [state for state in event.receivers if state.status == "receiving"]
    parts = [count(publisher.published, "message"), format_rate(event.rate)]
    parts += [count(event.packets.repair, "repair"), count(len(states), "subscriber")]
    if publisher.dropped:
        parts.append(f"{publisher.dropped:,} dropped at the input")
    rows = [
        Row(s.name, None, wording.stream_health(s.loss, s.missed, s.delay), bool(s.missed))
        for s in states
    ]
    rows.sort(key=attention_first)
    return [Row("all", None, ", ".join(parts), bool(publisher.dropped)), *rows]


async def _bridge(publisher: "idnc_net.Publisher") -> None:
    """A signal is how a bridge ends, so it ends the stream properly."""
    try:
        await publisher.run()
    except asyncio.CancelledError:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(publisher.close(), _LAST_REPAIRS)
        dropped = f", and dropped {publisher.dropped:,} at the input" * bool(publisher.dropped)
        log.info(f"published {count(publisher.published, 'datagram')}{dropped}")
        raise


async def _copy_input(publisher: "idnc_net.Publisher", splitter: Splitter) -> None:
    stdin = Input(sys.stdin.fileno())
    while True:
        chunk = await stdin.read()
        for message in splitter.feed(chunk):
            await publisher.publish(message)
        if not chunk:
            return
