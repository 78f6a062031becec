"""`idnc serve`."""

import contextlib
import ipaddress
from typing import Annotated, Any

import typer

from idnc_net.cli import options
from idnc_net.cli.output import log
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.output.sender_view import SenderView
from idnc_net.cli.runtime.daemon import Observer, announce, print_event
from idnc_net.cli.runtime.running import run
from idnc_net.cli.values import time_option
from idnc_net.protocol.events import Event, Notice, Ready


def command(
    directory: Annotated[str, typer.Argument(metavar="DIR", help="Its contents are served.")],
    *,
    rate: options.Rate = None,
    slow: options.Slow = "catch-up",
    rescan: Annotated[float, time_option("How often to look for changes in DIR.")] = 2,
    timeout: options.Timeout = 30,
    exclude: options.Exclude = None,
    checksum: options.Checksum = False,
    name: options.Name = None,
    as_json: options.JsonEvents = False,
    metrics_port: options.MetricsPort = None,
    metrics_address: options.MetricsAddress = "127.0.0.1",
    coding: options.CodingOptions,
    network: options.NetworkOptions,
) -> None:
    """Keep every receiver, whenever it appears, up to date with the contents of a directory.

    New and changed files are sent. Deletions are not passed on.
    """

    def invite(event: Event) -> None:
        if isinstance(event, Ready):
            keyless = " --no-key" if network.key_file is None else ""
            log.info(f"serving {directory}. On each receiver, run:")
            log.info(f"    idnc receive DIR{network.peer_flags(event)}{keyless}")
            if keyless and not ipaddress.ip_address(event.address).is_loopback:
                log.warning("no key: anyone on this network may read it. See `idnc keygen`.")

    settings = {
        "network": network.build(),
        "rate": rate,
        "slow": slow,
        "rescan": rescan,
        "timeout": timeout,
        "exclude": exclude or (),
        "checksum": checksum,
        "name": name,
        **coding.keywords(),
    }
    observers: list[Observer] = [invite, announce, print_event] if as_json else [invite, announce]
    metrics = None if metrics_port is None else (metrics_address, metrics_port)
    run(_serve(directory, settings, observers, metrics), daemon=True)


async def _serve(
    directory: str,
    settings: dict[str, Any],
    observers: list[Observer],
    metrics: tuple[str, int] | None,
) -> None:
    from idnc_net import serve

    def on_event(event: Event) -> None:
        for observer in observers:
            observer(event)

    with contextlib.ExitStack() as stack:
        view = SenderView(stack.enter_context(open_display()), log_completions=True)

        def show(event: Event) -> None:
            if isinstance(event, Notice) and event.code == "scanning":
                log.info(event.message)  # Nothing is wrong, so it is no warning.
            else:
                view.handle(event)

        observers.insert(0, show)
        if metrics is not None:
            from idnc_net.cli.output.metrics import SenderMetrics, serving

            counters = SenderMetrics()
            stack.enter_context(serving(counters, *metrics))
            observers.append(counters.handle)
        await serve(directory, on_event=on_event, **settings)
