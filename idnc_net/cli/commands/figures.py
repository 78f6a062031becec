"""`idnc figures`."""

from pathlib import Path
from typing import Annotated

import typer

from idnc_net.cli.commands.simulate import Seed, Workers
from idnc_net.cli.output.trial_progress import trial_progress
from idnc_net.cli.values import choice_option


def command(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    trials: Annotated[
        int, typer.Option(min=1, max=1_000_000, metavar="<n>", help="For each point of 15 packets.")
    ] = 500,
    seed: Seed = 0,
    workers: Workers = None,
    format: Annotated[str, choice_option(("png", "svg", "pdf"), "Of the pictures.")] = "png",
) -> None:
    """Draw the paper's six figures and the effect of window size, each with its data as CSV."""
    from idnc_net.study.figures import FigureSet

    with trial_progress() as show:
        paths = FigureSet(directory, trials, seed, workers, format, show).draw()
    print(*paths, sep="\n")
