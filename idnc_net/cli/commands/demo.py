"""`idnc demo`."""

import dataclasses
import os
import secrets
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from idnc_net.cli import options
from idnc_net.cli.output import log
from idnc_net.cli.output.formatting import count
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.runtime.running import run
from idnc_net.cli.shared_flags import Json
from idnc_net.errors import InputError
from idnc_net.flags import Argument, Flag
from idnc_net.protocol.options import CodingOptions
from idnc_net.units import format_rate

if TYPE_CHECKING:
    from idnc_net.cli.demo.run import DemoResult, Setup

MAX_RECEIVERS = 64
"""Each is a process."""


def command(
    path: Annotated[
        Path | None, Argument("PATH", "Send this file or directory in place of random bytes.")
    ] = None,
    *,
    receivers: Annotated[
        int, Flag("Start this many receiver processes.", "n", min=1, max=MAX_RECEIVERS)
    ] = 8,
    size: Annotated[
        int | None, Flag("Send this many random bytes. By default it suits the window.", "size")
    ] = None,
    rate: Annotated[float, Flag("Send this many bits a second.", "rate")] = 50e6,
    loss: options.Loss = "10%",
    link: options.Faults = None,
    seed: options.Seed = None,
    data_path: options.DataPath = "auto",
    as_json: Json = False,
    coding: CodingOptions,
) -> None:
    """Send to real receiver processes over a lossy link, with XOR repair and then by resending.

    Every copy is checked. It uses loopback and a temporary directory, and leaves nothing behind.
    """
    from idnc_net.cli.demo import text
    from idnc_net.cli.demo.run import Setup

    if path is not None and size is not None:
        raise InputError("--size is for random bytes; leave it out when you give a PATH")
    if path is not None and not (path.is_file() or path.is_dir()):
        raise InputError(
            f"{path} {'is no file or directory' if path.exists() else 'does not exist'}"
        )
    seed = secrets.randbelow(2**31) if seed is None else seed
    options.LinkOptions(loss=loss, seed=seed, link=link).build()
    suitable = _suitable_size(coding)
    setup = Setup(receivers, loss, link, seed, rate, data_path)

    if not as_json:
        log.print_result(
            f"One sender and {count(receivers, 'receiver')}, each a process on loopback.\n"
            f"The link carries {format_rate(rate)}; loss at each receiver is {loss}.",
        )
    outcomes = run(_run_both(setup, path, suitable if size is None else size, coding, as_json))
    coded, resent = outcomes[0], outcomes[-1]
    ok = all(outcome.ok for outcome in outcomes)
    if as_json:
        repair = coded.repair and dataclasses.asdict(coded.repair)
        log.print_json(coded.json() | {"ok": ok, "seed": seed, "xor": repair, "arq": resent.json()})
    elif ok:
        log.print_result(*text.conclusion(coded, resent))
    if not ok:
        raise SystemExit(1)


def _suitable_size(coding: CodingOptions) -> int:
    """Enough for a second or two. Small windows and reports after every repair are far slower."""
    from idnc_net.protocol.settings import SenderSettings

    encoder = SenderSettings.of(coding).encoder  # It checks the window too.
    window = coding.window or encoder.default_window
    return min(20_000 * window, 8_000_000 if coding.feedback == "round" else 500_000)


async def _run_both(
    setup: "Setup", path: Path | None, size: int, coding: CodingOptions, quiet: bool
) -> "list[DemoResult]":
    from idnc_net.cli.demo import text

    resending = dataclasses.replace(coding, encoder="arq")
    runs = [coding] if coding.encoder == "arq" else [coding, resending]
    outcomes = []
    with tempfile.TemporaryDirectory(prefix="idnc-demo-") as scratch:
        source = Path(os.path.abspath(path)) if path else _random_file(Path(scratch), size)
        for settings in runs:
            if not quiet:
                log.print_result(text.heading(str(settings.encoder)))
            with open_display() as display:
                outcome = await setup.run(source, Path(scratch), settings, display)
            outcomes.append(outcome)
            if not quiet:
                log.print_result(*text.account(outcome, len(outcomes) == 1))
            if not outcome.ok:
                log.error(outcome.reason or "the transfer fell short")
    return outcomes


def _random_file(directory: Path, size: int) -> Path:
    path = directory / "random.bin"
    with path.open("wb") as file:
        for offset in range(0, size, 2**20):
            file.write(os.urandom(min(2**20, size - offset)))
    return path
