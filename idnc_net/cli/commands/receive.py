"""`idnc receive`."""

import asyncio
import contextlib
import os
import stat
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from idnc_net.api.options import ReceiverOptions
from idnc_net.cli.options import DaemonOptions, LinkOptions, NetworkOptions
from idnc_net.cli.output import log
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.output.receiver_view import ReceiverView
from idnc_net.cli.output.tty import is_terminal
from idnc_net.cli.runtime.running import run
from idnc_net.cli.runtime.stdio import unbuffered
from idnc_net.errors import InputError, TransferError
from idnc_net.flags import Argument, Flag
from idnc_net.protocol.events import Event, ReceiveResult, ReceiveStarted
from idnc_net.units import format_time

if TYPE_CHECKING:
    from idnc_net.cli.runtime.hook import Hook


def command(
    destination: Annotated[
        str | None,
        Argument("[DIR]", "Transfers are stored in this directory. With -, one goes to stdout."),
    ] = None,
    *,
    options: ReceiverOptions,
    start_timeout: Annotated[
        float | None,
        Flag("With --once, - or --device, fail if no transfer starts in this time.", "time"),
    ] = None,
    no_key: Annotated[
        bool, Flag("Keep running without a key or --trust, although anyone can then write to DIR.")
    ] = False,
    execute: Annotated[
        str | None,
        Flag(
            "Run this shell command after each complete transfer. Variables such as "
            "$IDNC_TRANSFER_PATH and $IDNC_TRANSFER_CHANGED_PATHS tell it what arrived.",
            "command",
            name="exec",
        ),
    ] = None,
    exec_timeout: Annotated[float, Flag("Stop the --exec command after this time.", "time")] = 3600,
    daemon: DaemonOptions,
    network: NetworkOptions,
    link: LinkOptions,
) -> None:
    """Receive one transfer after another into a directory, or one to stdout or a disk.

    A file gets its name only when it is verified and on disk. Unfinished work stays in DIR/.idnc
    and is resumed.
    """
    piped = destination == "-"
    once = options.once or piped or destination is None
    if piped and daemon.as_json:
        raise InputError("--json needs stdout, which - has taken. Receive into a directory.")
    if start_timeout is not None and not once:
        raise InputError("--start-timeout needs --once: a daemon waits for as long as it runs")
    hook = None
    if execute:
        from idnc_net.cli.runtime.hook import Hook

        directory = None if piped or destination is None else Path(destination).absolute()
        hook = Hook(execute, directory, exec_timeout)
    options = replace(
        options,
        destination=unbuffered(sys.stdout, "wb") if piped else destination,
        network=network.build(),
        link=link.build(),
        require_key=not (once or no_key),
    )
    bars = not (piped and _stdout_may_reach_the_terminal())
    warn_if_open = network.key_file is None and options.trust is None and not no_key
    work = _receive(options, daemon, hook, start_timeout, bars=bars, warn_if_open=warn_if_open)
    if not run(work, daemon=not once, verbose=network.verbose):
        raise SystemExit(1)


def _stdout_may_reach_the_terminal() -> bool:
    """Whether bars could be drawn over the payload, or over the output of its reader."""
    mode = os.fstat(sys.stdout.fileno()).st_mode
    return is_terminal(sys.stdout) or stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


async def _receive(
    options: ReceiverOptions,
    daemon: DaemonOptions,
    hook: "Hook | None",
    start_timeout: float | None,
    *,
    bars: bool,
    warn_if_open: bool,
) -> bool:
    """Return whether the last transfer and every run of the hook succeeded."""
    from idnc_net.api.receiving import Receiver

    limit = asyncio.timeout(start_timeout)

    def on_event(event: Event) -> None:
        if isinstance(event, ReceiveStarted | ReceiveResult):
            with contextlib.suppress(RuntimeError):  # It has expired, or is not in force.
                limit.reschedule(None)
        for observer in observers:
            observer(event)

    ok = False
    async with contextlib.AsyncExitStack() as stack:
        view = ReceiverView(stack.enter_context(open_display(bars=bars)))
        observers = [view.handle, *daemon.observers()]
        receiver = Receiver(**vars(replace(options, on_event=on_event)))
        if hook is not None:
            observers.append((await stack.enter_async_context(hook)).handle)
        if daemon.metrics_port is not None:
            from idnc_net.cli.runtime.metrics import ReceiverMetrics

            counters = ReceiverMetrics(lambda: receiver.statistics, hook)
            stack.enter_context(daemon.serve_metrics(counters))
            observers.append(counters.handle)
        await stack.enter_async_context(receiver)
        if warn_if_open and not receiver.loopback:
            log.warning("no key: anyone on this network may be the sender. See `idnc keygen`.")
        try:
            async with limit:
                async for result in receiver:
                    ok = result.ok
        except TimeoutError:
            if not limit.expired() or start_timeout is None:
                raise
            raise TransferError(
                f"no transfer started within {format_time(start_timeout)}. If a sender is running, "
                "`idnc doctor` finds out why it is not heard."
            ) from None
    return ok and (hook is None or not hook.failures)
