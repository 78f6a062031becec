"""`idnc demo`."""

import dataclasses
import os
import secrets
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from idnc_net.cli import options
from idnc_net.cli.output import log, wording
from idnc_net.cli.output.progress import open_display
from idnc_net.cli.runtime.running import run
from idnc_net.errors import InputError
from idnc_net.flags import Argument, Flag
from idnc_net.protocol.options import CodingOptions
from idnc_net.units import format_rate

if TYPE_CHECKING:
    from idnc_net.cli.demo.run import Outcome, Stage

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
    as_json: options.Json = False,
    coding: CodingOptions,
) -> None:
    """Send to real receiver processes over a lossy link: with XOR repair, then by resending.

    Every copy is checked. It uses loopback and a temporary directory, and leaves nothing behind.
    """
    from idnc_net.cli.demo import story as demo_story
    from idnc_net.cli.demo.run import Stage

    if path is not None and size is not None:
        raise InputError("--size is for random bytes; leave it out when you give a PATH")
    if path is not None and not (path.is_file() or path.is_dir()):
        raise InputError(
            f"{path} {'is no file or directory' if path.exists() else 'does not exist'}"
        )
    seed = secrets.randbelow(2**31) if seed is None else seed
    options.LinkOptions(loss, seed, link).build()
    suitable = _suitable_size(coding)
    stage = Stage(receivers, loss, link, seed, rate, data_path)

    if not as_json:
        log.print_result(
            f"One sender and {wording.count(receivers, 'receiver')}, each a process on loopback.\n"
            f"The link carries {format_rate(rate)}; loss at each receiver is {loss}.",
        )
    outcomes = run(_perform(stage, path, suitable if size is None else size, coding, as_json))
    coded, resent = outcomes[0], outcomes[-1]
    ok = all(outcome.ok for outcome in outcomes)
    if as_json:
        repair = coded.repair and dataclasses.asdict(coded.repair)
        log.print_json(coded.json() | {"ok": ok, "seed": seed, "xor": repair, "arq": resent.json()})
    elif ok:
        log.print_result(*demo_story.conclusion(coded, resent))
    if not ok:
        raise typer.Exit(1)


def _suitable_size(coding: CodingOptions) -> int:
    """Enough for a second or two. Small windows and reports after every repair are far slower."""
    from idnc_net.coding.registry import get_encoder

    encoder = get_encoder(coding.encoder)
    window = encoder.default_window if coding.window is None else coding.window
    if not 1 <= window <= encoder.max_window:
        raise InputError(f"--window must be from 1 to {encoder.max_window} for {encoder.name}")
    return min(20_000 * window, 8_000_000 if coding.feedback == "round" else 500_000)


async def _perform(
    stage: "Stage", path: Path | None, size: int, coding: CodingOptions, quiet: bool
) -> "list[Outcome]":
    from idnc_net.cli.demo import story as demo_story

    runs = (
        [coding]
        if coding.encoder == "arq"
        else [coding, dataclasses.replace(coding, encoder="arq")]
    )
    outcomes = []
    with tempfile.TemporaryDirectory(prefix="idnc-demo-") as scratch:
        source = Path(os.path.abspath(path)) if path else _random_file(Path(scratch), size)
        for settings in runs:
            if not quiet:
                log.print_result(demo_story.heading(str(settings.encoder)))
            with open_display() as display:
                outcome = await stage.run(source, Path(scratch), settings, display)
            outcomes.append(outcome)
            if not quiet:
                log.print_result(*demo_story.account(outcome, len(outcomes) == 1))
            if not outcome.ok:
                log.error(outcome.reason or "the transfer fell short")
    return outcomes


def _random_file(directory: Path, size: int) -> Path:
    path = directory / "random.bin"
    with path.open("wb") as file:
        for offset in range(0, size, 2**20):
            file.write(os.urandom(min(2**20, size - offset)))
    return path
