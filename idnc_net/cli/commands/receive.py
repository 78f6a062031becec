"""`idnc receive`."""

import asyncio
import contextlib
import os
import stat
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from idnc_net.cli import options
from idnc_net.cli.output import log
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.output.receiver_view import ReceiverView
from idnc_net.cli.output.tty import is_terminal
from idnc_net.cli.runtime.daemon import Observer, announce, print_event
from idnc_net.cli.runtime.running import run
from idnc_net.cli.values import size_option, time_option
from idnc_net.errors import InputError, TransferError
from idnc_net.protocol.events import Event, ReceiveResult, ReceiveStarted
from idnc_net.units import format_time

if TYPE_CHECKING:
    from idnc_net.cli.runtime.hook import Hook


def command(
    directory: Annotated[
        str, typer.Argument(metavar="DIR", help="Where transfers land, or - for one to stdout.")
    ],
    *,
    once: Annotated[
        bool, typer.Option("--once", help="Exit after one transfer, with its status.")
    ] = False,
    start_timeout: Annotated[
        float | None, time_option("With --once or -: fail if no transfer starts in this time.")
    ] = None,
    no_key: Annotated[
        bool,
        typer.Option("--no-key", help="Stay running without a key: anyone may then write to DIR."),
    ] = False,
    sender: Annotated[
        str | None,
        typer.Option(metavar="<host>", help="Join by unicast, where multicast does not reach."),
    ] = None,
    max_size: Annotated[int | None, size_option("Refuse larger transfers, such as 4GiB.")] = None,
    execute: Annotated[
        str | None,
        typer.Option(
            "--exec",
            metavar="<command>",
            help="A shell command to run after each complete transfer. It finds the names in "
            "$IDNC_TRANSFER_NAMES, the first one's path in $IDNC_TRANSFER_PATH and what is new in "
            "$IDNC_TRANSFER_CHANGED_PATHS.",
        ),
    ] = None,
    exec_timeout: Annotated[float, time_option("The longest that --exec may run.")] = 3600,
    timeout: options.Timeout = 30,
    name: options.Name = None,
    as_json: options.JsonEvents = False,
    metrics_port: options.MetricsPort = None,
    metrics_address: options.MetricsAddress = "127.0.0.1",
    network: options.NetworkOptions,
    link: options.LinkOptions,
) -> None:
    """Receive one transfer after another into a directory, or one to stdout.

    A file gets its name only when it is verified and on disk. Unfinished work stays in DIR/.idnc
    and is resumed.
    """
    piped = directory == "-"
    once = once or piped
    if piped and as_json:
        raise InputError("--json needs stdout, which - has taken. Receive into a directory.")
    if not directory:
        raise InputError("the directory's name is empty. Use . for the current one.")
    if start_timeout is not None and not once:
        raise InputError("--start-timeout needs --once: a daemon waits for as long as it runs")
    hook = None
    if execute:
        from idnc_net.cli.runtime.hook import Hook

        hook = Hook(execute, None if piped else Path(directory).absolute(), exec_timeout)
    settings = {
        "network": network.build(),
        "link": link.build(),
        "name": name,
        "timeout": timeout,
        "max_size": max_size,
        "sender": sender,
        "once": once,
        "require_key": not (once or no_key),
    }
    work = _receive(
        _stdout() if piped else directory,
        settings,
        observers=[announce, print_event] if as_json else [announce],
        hook=hook,
        metrics=None if metrics_port is None else (metrics_address, metrics_port),
        start_timeout=start_timeout,
        warn_if_open=network.key_file is None and not no_key,
    )
    if not run(work, daemon=not once):
        raise typer.Exit(1)


def _stdout() -> BinaryIO:
    # Not sys.stdout's own buffer, whose lock a write to a stalled reader would hold at exit.
    return os.fdopen(sys.stdout.fileno(), "wb", buffering=0, closefd=False)


def _terminal_is_ours(destination: str | BinaryIO) -> bool:
    """Bars would be drawn over a payload on the terminal, or over the output of its reader."""
    if isinstance(destination, str):
        return True
    mode = os.fstat(destination.fileno()).st_mode
    return not (is_terminal(destination) or stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode))


async def _receive(
    destination: str | BinaryIO,
    settings: dict[str, Any],
    *,
    observers: list[Observer],
    hook: "Hook | None",
    metrics: tuple[str, int] | None,
    start_timeout: float | None,
    warn_if_open: bool,
) -> bool:
    from idnc_net import Receiver

    limit = asyncio.timeout(start_timeout)

    def on_event(event: Event) -> None:
        if isinstance(event, ReceiveStarted | ReceiveResult):
            with contextlib.suppress(RuntimeError):  # It has expired, or is not in force.
                limit.reschedule(None)
        for observer in observers:
            observer(event)

    ok = False
    async with contextlib.AsyncExitStack() as stack:
        display = stack.enter_context(open_display(bars=_terminal_is_ours(destination)))
        observers.insert(0, ReceiverView(display).handle)
        receiver = Receiver(destination, on_event=on_event, **settings)
        if hook is not None:
            observers.append((await stack.enter_async_context(hook)).handle)
        if metrics is not None:
            from idnc_net.cli.output.metrics import ReceiverMetrics, serving

            counters = ReceiverMetrics(lambda: receiver.statistics, hook)
            stack.enter_context(serving(counters, *metrics))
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
