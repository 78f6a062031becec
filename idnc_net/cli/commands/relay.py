"""`idnc relay`."""

import contextlib
from dataclasses import replace
from typing import Annotated

from idnc_net.api.options import RelayOptions
from idnc_net.cli.options import DaemonOptions, NetworkOptions
from idnc_net.cli.output import log
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.output.sender_view import SenderView
from idnc_net.cli.runtime.running import run
from idnc_net.flags import Flag
from idnc_net.protocol.events import Event, Ready


def command(
    *,
    options: RelayOptions,
    no_key: Annotated[
        bool, Flag("Run without a key or --trust, although anyone can then read what it carries.")
    ] = False,
    daemon: DaemonOptions,
    network: NetworkOptions,
) -> None:
    """Take one copy from a sender in another subnet, and multicast it on this one.

    It carries files, disks, pipes and messages, and repairs this subnet's losses itself. The
    receivers here need no flag for it, and the sender lists them by name.
    """
    options = replace(options, network=network.build(), require_key=not no_key)
    run(_relay(options, daemon), daemon=True, verbose=network.verbose)


async def _relay(options: RelayOptions, daemon: DaemonOptions) -> None:
    from idnc_net.api.relaying import Relay

    def on_event(event: Event) -> None:
        for observer in observers:
            observer(event)
        if isinstance(event, Ready):
            log.info(f"waiting for transfers from {options.sender}")

    relay = Relay(replace(options, on_event=on_event))
    with contextlib.ExitStack() as stack:
        view = SenderView(stack.enter_context(open_display()), log_completions=True)
        observers = [view.handle, *daemon.observers()]
        if daemon.metrics_port is not None:
            from idnc_net.cli.runtime.metrics import RelayMetrics

            metrics = RelayMetrics(lambda: relay.state, lambda: relay.statistics)
            stack.enter_context(daemon.serve_metrics(metrics))
            observers.append(metrics.handle)
        await relay.run()
