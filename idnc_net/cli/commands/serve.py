"""`idnc serve`."""

import contextlib
import ipaddress
from dataclasses import replace
from typing import Annotated

from idnc_net.api.options import ServeOptions
from idnc_net.cli.options import DaemonOptions, NetworkOptions
from idnc_net.cli.output import log
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.output.sender_view import SenderView
from idnc_net.cli.runtime.passphrase import with_signing_key
from idnc_net.cli.runtime.running import run
from idnc_net.flags import Argument
from idnc_net.protocol.events import Event, Ready


def command(
    directory: Annotated[str, Argument("DIR", "The contents of this directory are served.")],
    options: ServeOptions,
    daemon: DaemonOptions,
    network: NetworkOptions,
) -> None:
    """Keep every receiver, whenever it appears, up to date with the contents of a directory.

    Each gets only the blocks that it lacks. One with --delete follows deletions too.
    """
    options = with_signing_key(replace(options, network=network.build()))
    run(_serve(options, daemon, network), daemon=True, verbose=network.verbose)


async def _serve(options: ServeOptions, daemon: DaemonOptions, network: NetworkOptions) -> None:
    from idnc_net.api.serving import Server

    def on_event(event: Event) -> None:
        for observer in observers:
            observer(event)
        if isinstance(event, Ready):
            keyless, flags = network.key_file is None, network.peer_flags(event, options.sign_key)
            flags += " --no-key" if keyless and options.sign_key is None else ""
            log.info(f"serving {options.directory}. On each receiver, run:")
            log.info(f"    idnc receive DIR{flags}")
            if keyless and not ipaddress.ip_address(event.address).is_loopback:
                log.warning("no key: anyone on this network may read it. See `idnc keygen`.")

    with contextlib.ExitStack() as stack:
        view = SenderView(stack.enter_context(open_display()), log_completions=True)
        observers = [view.handle, *daemon.observers()]
        if daemon.metrics_port is not None:
            from idnc_net.cli.runtime.metrics import SenderMetrics

            metrics = SenderMetrics()
            stack.enter_context(daemon.serve_metrics(metrics))
            observers.append(metrics.handle)
        await Server(replace(options, on_event=on_event)).run()
