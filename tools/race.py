"""Race idnc against its peers, its release and its own flags in a namespace LAN. Needs root.

python -m tools.race run --results results.jsonl
python -m tools.race run --races hall --tools idnc udpcast --runs 2 --results results.jsonl
python -m tools.race run --races fast --size 30MB --loss 1% 10% --tools idnc --runs 1
python -m tools.race run --races line-rate
python -m tools.race report results.jsonl --chart races.png

The series are `empty` (receivers hold nothing; the default), `holding` (they hold something),
`whole` (the default against --whole) and `compress` (the default against --compress off):

python -m tools.race run --races holding --results holding.jsonl
python -m tools.race run --races lab --tools idnc --earlier holding.jsonl
python -m tools.race run --races empty start-up --tools idnc release
python -m tools.race run --races whole compress

The exit status is 1 if a heat fails or a line says MISS. The lab's images and the release are
built once, and kept in $XDG_CACHE_HOME/idnc-net.
"""

import argparse
import dataclasses
import itertools
import json
import shlex
import sys
import sysconfig
from pathlib import Path

from idnc_net.errors import InputError
from idnc_net.units import parse_probability, parse_rate, parse_size
from tools.environments import SetupError
from tools.host import LanError
from tools.lan import missing_programs, unavailable
from tools.product import compile_product
from tools.racing import report
from tools.racing.entrants import ENTRANTS, FIELD
from tools.racing.heat import Result, run_heat
from tools.racing.races import RACES, SERIES, Race


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="python -m tools.race",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = top.add_subparsers(required=True)

    run = commands.add_parser("run", help="run the heats, interleaved")
    run.set_defaults(action=run_races)
    run.add_argument("--races", nargs="+", choices=[*SERIES, *RACES], default=["empty"])
    run.add_argument("--tools", nargs="+", choices=ENTRANTS, help="by default, each race's own")
    run.add_argument(
        "--runs", nargs="+", type=int, default=[1, 2, 3], help="run numbers; each seeds a payload"
    )
    run.add_argument("--results", type=Path, help="append a line of JSON for each heat")
    run.add_argument("--earlier", type=Path, help="saved results, for the tools that do not run")
    run.add_argument(
        "--packages",
        type=lambda name: Path(name).resolve(),
        default=sysconfig.get_path("purelib"),
        help="Python packages to fill images and texts with; by default, this interpreter's",
    )
    run.add_argument("--timeout", type=float, default=180, help="seconds allowed to a sender")
    run.add_argument("--verbose", action="store_true", help="show what the tools printed")
    run.add_argument(
        "--warm",
        action="store_true",
        help="touch free memory before each heat, which a virtual machine's host may have taken",
    )
    changes = run.add_argument_group("changes to the races, which then have no targets")
    changes.add_argument("--receivers", type=int)
    changes.add_argument("--size", type=parse_size)
    changes.add_argument("--loss", nargs="+", type=parse_probability, help="dealt out in turn")
    changes.add_argument("--rate", help="the link's rate, or 'none'")
    changes.add_argument("--mtu", type=int, help="of every interface, such as 9000")
    profiling = run.add_argument_group("a command to run a tool under: 'py-spy record -o FILE --'")
    profiling.add_argument("--wrap-sender", type=shlex.split, default=[])
    profiling.add_argument("--wrap-receiver", type=shlex.split, default=[], help="the first one")

    show = commands.add_parser("report", help="print the tables of saved results")
    show.set_defaults(action=report_results)
    show.add_argument("results", nargs="+", type=Path)
    show.add_argument("--tools", nargs="+", choices=ENTRANTS, default=list(ENTRANTS))
    show.add_argument("--chart", type=Path, help="draw the chart into this file")
    return top


def changed(race: Race, options: argparse.Namespace) -> Race:
    rate = options.rate or race.rate
    other = dataclasses.replace(
        race,
        receivers=options.receivers or race.receivers,
        size=options.size or race.size,
        losses=tuple(options.loss or race.losses),
        rate=None if rate in (None, "none") else parse_rate(rate),
        mtu=options.mtu or race.mtu,
    )
    return race if other == race else dataclasses.replace(other, name=f"{race.name}*")


def run_races(options: argparse.Namespace) -> int:
    named = (race for name in options.races for race in SERIES.get(name) or [RACES[name]])
    races = [changed(race, options) for race in named]
    heats = [(race, tool) for race in races for tool in options.tools or race.tools or FIELD]
    programs = {}
    for race, tool in heats:
        if race.streamed and not ENTRANTS[tool].streams:
            raise LanError(f"{tool} cannot write to stdout, as {race.name} asks.")
        programs |= race.programs | ENTRANTS[tool].programs
    if reason := unavailable() or missing_programs(programs):
        raise LanError(f"Cannot race: {reason}")
    if options.results and (options.wrap_sender or options.wrap_receiver):
        raise LanError("A profiler slows its tool down, so leave out --results.")
    compile_product()
    earlier = earlier_results(options.earlier, heats) if options.earlier else []
    results = []
    for run, race, tool in running_order(options.runs, heats):
        result = run_heat(
            race,
            tool,
            run,
            timeout=options.timeout,
            packages=options.packages,
            wrap_sender=options.wrap_sender,
            wrap_receiver=options.wrap_receiver,
            verbose=options.verbose,
            warm=options.warm,
        )
        results.append(result)
        print(result.describe(), file=sys.stderr)
        if options.results:
            with options.results.open("a") as file:
                print(json.dumps(dataclasses.asdict(result)), file=file)
    standings = report.standings(earlier + results)
    print(report.tables(standings))
    return int(report.judge(standings) > 0 or any(result.failure for result in results))


def running_order(runs: list[int], heats: list[tuple[Race, str]]) -> list[tuple[int, Race, str]]:
    """Another tool opens each run of a race, since the first finds the least memory in use.

    A virtual machine's host takes free pages back, and whoever touches them next pays for that.
    """
    order = []
    for turn, run in enumerate(runs):
        for _, group in itertools.groupby(heats, key=lambda heat: heat[0].name):
            field = list(group)
            first = turn % len(field)
            order += [(run, race, tool) for race, tool in field[first:] + field[:first]]
    return order


def earlier_results(path: Path, heats: list[tuple[Race, str]]) -> list[Result]:
    """The saved results of the same courses, by the tools that do not run on them now."""
    courses = {(race.name, race.describe()) for race, _ in heats}
    running = {(race.name, tool) for race, tool in heats}
    return [
        result
        for result in report.read_results([path])
        if (result.race, result.course) in courses and (result.race, result.tool) not in running
    ]


def report_results(options: argparse.Namespace) -> int:
    results = report.read_results(options.results)
    standings = report.standings([result for result in results if result.tool in options.tools])
    if not standings:
        raise LanError("There are no results yet.")
    print(report.tables(standings))
    if options.chart:
        report.draw(standings, options.chart)
    return int(report.judge(standings) > 0)


def main() -> int:
    try:
        options = parser().parse_args()
        return options.action(options)
    except (LanError, SetupError, InputError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
