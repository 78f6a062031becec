"""`idnc demo`."""

import contextlib
import dataclasses
import os
import secrets
import tempfile
from collections.abc import Iterator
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
from idnc_net.units import format_rate, format_size, parse_probability

if TYPE_CHECKING:
    from idnc_net.cli.demo.drift import Way
    from idnc_net.cli.demo.run import DemoResult, Setup

MAX_RECEIVERS = 64
"""Each is a process."""


def _parse_drift(text: str) -> float:
    with contextlib.suppress(InputError):
        if share := parse_probability(text):
            return share
    raise InputError(f"{text!r} is not a share above 0 and up to 100%; write 5% or 0.05")


def command(
    path: Annotated[
        Path | None, Argument("PATH", "Send this file or directory in place of random bytes.")
    ] = None,
    *,
    drift: Annotated[
        float | None,
        Flag(
            "Start each receiver from its own copy, with this share spoilt, such as 5%, and "
            "compare four ways to mend them.",
            "share",
            parse=_parse_drift,
        ),
    ] = None,
    receivers: Annotated[
        int, Flag("Start this many receiver processes.", "n", min=1, max=MAX_RECEIVERS)
    ] = 8,
    size: Annotated[
        int | None, Flag("Send this many random bytes. By default it suits the window.", "size")
    ] = None,
    rate: Annotated[float, Flag("Send this many bits a second.", "rate")] = 50e6,
    loss: Annotated[
        str | None,
        Flag(
            "Drop arriving datagrams, as in receive. By default 10% are lost, or none with "
            "--drift.",
            "spec",
            section="Emulated link",
        ),
    ] = None,
    link: options.Faults = None,
    seed: options.Seed = None,
    data_path: options.DataPath = "auto",
    as_json: Json = False,
    coding: CodingOptions,
) -> None:
    """Send to real receiver processes over a lossy link, with XOR repair and then by resending.

    With --drift, the receivers start from spoilt copies, and four ways to mend them are compared.
    Every copy is checked. It uses loopback and a temporary directory, and leaves nothing behind.
    """
    from idnc_net.cli.demo.run import Setup

    if path is not None and size is not None:
        raise InputError("--size is for random bytes; leave it out when you give a PATH")
    if path is not None and not (path.is_file() or path.is_dir()):
        raise InputError(
            f"{path} {'is no file or directory' if path.exists() else 'does not exist'}"
        )
    if drift is not None and coding.encoder == "arq":
        raise InputError("--drift compares an encoder with arq, so --encoder must name another")
    if loss is None:
        loss = "10%" if drift is None else "0"
    seed = secrets.randbelow(2**31) if seed is None else seed
    options.LinkOptions(loss=loss, seed=seed, link=link).build()
    suitable = _suitable_size(coding)
    setup = Setup(receivers, loss, link, seed, rate, data_path)

    if not as_json:
        log.print_result(
            f"One sender and {count(receivers, 'receiver')}, each a process on loopback.\n"
            f"The link carries {format_rate(rate)}; loss at each receiver is {loss}.",
        )
    size = suitable if size is None else size
    if drift is None:
        ok = _compare_repairs(setup, path, size, coding, as_json)
    else:
        ok = _compare_ways(setup, path, size, coding, drift, as_json)
    if not ok:
        raise SystemExit(1)


def _compare_repairs(
    setup: "Setup", path: Path | None, size: int, coding: CodingOptions, as_json: bool
) -> bool:
    from idnc_net.cli.demo import text

    if path is not None and not as_json:
        log.print_result("Compression is off here, so that only the repairs differ.")
    outcomes = run(_run_both(setup, path, size, coding, as_json))
    coded, resent = outcomes[0], outcomes[-1]
    ok = all(outcome.ok for outcome in outcomes)
    if as_json:
        repair = coded.repair and dataclasses.asdict(coded.repair)
        own = {"ok": ok, "seed": setup.seed, "xor": repair, "arq": resent.json()}
        log.print_json(coded.json() | own)
    elif ok:
        log.print_result(*text.conclusion(coded, resent))
    return ok


def _compare_ways(
    setup: "Setup", path: Path | None, size: int, coding: CodingOptions, drift: float, as_json: bool
) -> bool:
    from idnc_net.cli.demo import text

    ways = run(_run_ways(setup, path, size, coding, drift, as_json))
    reason = next((way.reason for way in ways.values() if way.reason), None)
    if as_json:
        figures = {name: way.json() for name, way in ways.items()}
        own = {"ok": not reason, "reason": reason, "seed": setup.seed, "drift": drift}
        log.print_json(ways["coded"].runs[0].json() | own | {"ways": figures})
    elif not reason:
        log.print_result(*text.drift_conclusion(ways))
    return not reason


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
    with _workplace(path, size) as (source, scratch):
        for settings in runs:
            if not quiet:
                log.print_result(text.heading(str(settings.encoder)))
            with open_display() as display:
                outcome = await setup.run(source, scratch, settings, display, compress="off")
            outcomes.append(outcome)
            if not quiet:
                log.print_result(*text.account(outcome, len(outcomes) == 1))
            if not outcome.ok:
                log.error(outcome.reason or "the transfer fell short")
    return outcomes


async def _run_ways(
    setup: "Setup", path: Path | None, size: int, coding: CodingOptions, drift: float, quiet: bool
) -> "dict[str, Way]":
    from idnc_net.cli.demo import text
    from idnc_net.cli.demo.drift import WAYS, mend
    from idnc_net.cli.demo.spoiling import Spoiler

    ways = {}
    with _workplace(path, size) as (source, scratch):
        spoiler = Spoiler(source, drift, setup.seed)
        if not quiet:
            log.print_result(
                f"Each starts from its own copy of {format_size(spoiler.size)}, with "
                f"{spoiler.spoilt:,} of its {count(spoiler.blocks, 'block')} spoilt at random.",
                "",
            )
        for name in WAYS:
            with open_display() as display:
                ways[name] = way = await mend(name, setup, spoiler, scratch, coding, display)
            if not quiet:
                log.print_result(*text.way_account(name, way))
            if way.reason:
                log.error(way.reason)
    return ways


@contextlib.contextmanager
def _workplace(path: Path | None, size: int) -> Iterator[tuple[Path, Path]]:
    """What to send, and a temporary directory for the receivers."""
    with tempfile.TemporaryDirectory(prefix="idnc-demo-") as name:
        scratch = Path(name)
        yield Path(os.path.abspath(path)) if path else _random_file(scratch, size), scratch


def _random_file(directory: Path, size: int) -> Path:
    path = directory / "random.bin"
    with path.open("wb") as file:
        for offset in range(0, size, 2**20):
            file.write(os.urandom(min(2**20, size - offset)))
    return path
