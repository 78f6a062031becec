"""`idnc publish`."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from idnc_net.cli import options
from idnc_net.cli.output import log, wording
from idnc_net.cli.output.tty import is_terminal
from idnc_net.cli.runtime.framing import Framing, Splitter
from idnc_net.cli.runtime.keyboard import enter_key
from idnc_net.cli.runtime.running import run
from idnc_net.cli.runtime.stdio import Input
from idnc_net.cli.values import time_option
from idnc_net.errors import InputError
from idnc_net.protocol.events import Event, Notice, Ready, ReceiverChanged, SendResult, SendStarted
from idnc_net.units import format_time

if TYPE_CHECKING:
    from idnc_net import Publisher


def command(
    *,
    receivers: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="<n>",
            help="Start once N have joined; fewer is a failure, and 0 waits for nobody. Without "
            "it, start when joining has gone quiet. Enter starts at once.",
        ),
    ] = None,
    wait: options.Wait = 30,
    deadline: Annotated[
        float | None,
        time_option("Stop repairing a message after this time. Without it nothing is lost."),
    ] = None,
    repair_interval: Annotated[
        float, time_option("How long losses are gathered: less is quicker, more saves bytes.")
    ] = 0.04,
    framing: Framing = "lines",
    rate: options.Rate = None,
    timeout: options.Timeout = 30,
    name: options.Name = None,
    as_json: options.Json = False,
    coding: options.CodingOptions,
    network: options.NetworkOptions,
) -> None:
    """Multicast the lines of stdin as messages.

    Each leaves at once. At the end of stdin it waits until every subscriber has everything. The
    exit status is 1 if a subscriber was lost, or fewer than --receivers stayed to the end.
    """
    settings = {
        "network": network.build(),
        "receivers": receivers,
        "wait": wait,
        "deadline": deadline,
        "repair_interval": repair_interval,
        "rate": rate,
        "timeout": timeout,
        "name": name,
        **coding.keywords(),
    }
    result, messages = run(_publish(settings, framing, network))
    if not result.ok:
        log.error(result.reason or "the stream fell short")
    if as_json:
        log.print_json(wording.result_json(result) | {"messages": messages})
    else:
        published = f"in {wording.count(messages, 'message')} published to"
        log.print_result(*wording.summary(result, published, "subscriber"))
    if not result.ok:
        raise typer.Exit(1)


async def _publish(
    settings: dict[str, Any], framing: str, network: options.NetworkOptions
) -> tuple[SendResult, int]:
    from idnc_net import Publisher

    def on_event(event: Event) -> None:
        match event:
            case Ready():
                log.info(wording.sending_on(event))
                if settings["receivers"] != 0:
                    log.info(f"waiting up to {format_time(settings['wait'])}. On each host, run:")
                    flags = "" if framing == "lines" else f" --framing {framing}"
                    log.info(f"    idnc subscribe{flags}{network.peer_flags(event)}")
            case SendStarted():
                log.info(f"publishing to {wording.count(event.receivers, 'subscriber')}")
                if framing == "lines" and is_terminal(sys.stdin):
                    log.info("each line that you type is a message; Ctrl-D ends the stream")
            case ReceiverChanged(state) if state.status in ("failed", "lost"):
                log.warning(wording.receiver_change(state))
            case ReceiverChanged(state) if state.status != "complete":
                log.info(wording.receiver_change(state))
            case Notice():
                log.warning(event.message)

    with enter_key(stdin_is_payload=True) as start:
        async with Publisher(start=start, on_event=on_event, **settings) as publisher:
            try:
                messages = await _copy_input(publisher, Splitter(framing))
            except InputError:
                await publisher.flush()  # What came before the bad input is good.
                raise
    return publisher.result, messages


async def _copy_input(publisher: "Publisher", splitter: Splitter) -> int:
    stdin, count = Input(sys.stdin.fileno()), 0
    while True:
        chunk = await stdin.read()
        for message in splitter.feed(chunk):
            count = await publisher.publish(message) + 1
        if not chunk:
            return count
