"""`idnc solve`."""

import re
import sys
import time
from pathlib import Path
from typing import Annotated, Literal

from idnc_net.cli.output import log
from idnc_net.cli.output.trial_progress import explaining_the_wait
from idnc_net.cli.output.tty import is_terminal
from idnc_net.cli.shared_flags import Json, Plot, StudySeed
from idnc_net.errors import InputError
from idnc_net.flags import Argument, Flag
from idnc_net.units import format_time

# Kept back from the time limit, for starting Python and printing, and for drawing.
_RESERVE, _PLOT_RESERVE = 0.3, 1.5


def command(
    file: Annotated[
        Path,
        Argument(
            "FILE", "Name a 0/1 table, a trace, JSON, .npy or a DIMACS graph, or - for stdin."
        ),
    ],
    encoder: Annotated[
        str, Flag("Plan with this encoder, or your module:Class.", "name")
    ] = "optimal",
    time_limit: Annotated[
        float, Flag("Finish in this time, with the best plan found.", "time")
    ] = 30,
    choose: Annotated[
        Literal["targets", "delay", "diversity"] | None,
        Flag(
            "Of the shortest plans, optimal takes the one that serves the most receivers "
            "(targets, the default), has the least delay, or repeats packets most (diversity)."
        ),
    ] = None,
    list_all: Annotated[bool, Flag("List every shortest plan, up to 100,000.", name="all")] = False,
    packets: Annotated[
        str | None, Flag("Plan only these packets, counted from 1.", "first:last")
    ] = None,
    seed: StudySeed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Plan the repairs for one loss matrix, and compare the plan with the theoretical bounds."""
    deadline = time.monotonic() + 0.98 * time_limit - _RESERVE - (_PLOT_RESERVE if plot else 0)
    from idnc_net.cli.output.offline_text import report_lines
    from idnc_net.coding.colouring.sat import sat_installed
    from idnc_net.coding.encoders.schemes import Optimal
    from idnc_net.coding.registry import get_encoder
    from idnc_net.study.output import check_not_an_input
    from idnc_net.study.plots import check_plot
    from idnc_net.study.solving import solve
    from idnc_net.study.state import MAX_FILE_BYTES
    from idnc_net.study.states import parse_state, read_state

    if time_limit <= 0:
        raise InputError("--time-limit must be more than 0")
    chosen = get_encoder(encoder)
    if choose:
        if not isinstance(chosen, Optimal):
            raise InputError("--choose applies only to --encoder optimal")
        chosen = Optimal(choose)
    if plot:
        check_plot(plot)
        check_not_an_input(plot, [file])
    if str(file) == "-":
        if is_terminal(sys.stdin):
            log.info("Type or paste the state, then press Ctrl-D.")
        state = parse_state(sys.stdin.buffer.read(MAX_FILE_BYTES + 1), _window(packets))
    else:
        state = read_state(file, _window(packets))
    for note in state.notes:
        log.warning(note)

    # A limit too short for the reserves is still worth a share of itself.
    seconds = max(deadline - time.monotonic(), time_limit / 10)
    with explaining_the_wait(f"Searching, for {format_time(time_limit)} at most (--time-limit)."):
        report = solve(state, chosen, seconds, seed, list_all)
    if as_json:
        log.print_json(report.to_json())
    else:
        text = "\n".join(report_lines(report))
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    if isinstance(chosen, Optimal) and not report.proven_minimal:
        log.info("A longer --time-limit may find a shorter plan, or prove this one minimal.")
        if not sat_installed():
            log.info("So may the SAT solver of the `exact` extra: pip install python-sat")
    if choose and not report.best_choice:
        log.warning(f"there were too many minimum collections to choose the best by {choose}")
    if plot:
        from idnc_net.study.plots.state import plot_state

        plot_state(report, plot)


def _window(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,15}):(\d{1,15})", text.strip())
    if not match:
        raise InputError(f"--packets {text!r} is not a range such as 1:4096")
    return int(match[1]), int(match[2])
