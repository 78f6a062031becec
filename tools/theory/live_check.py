"""Checks that the real sender and receivers do what the simulator predicts.

    python -m tools.theory.live_check DIR [--trials 100] [--workers N] [--resume]

It draws DIR/live.png, and exits 1 if a live mean disagrees. On the same losses chance is no excuse,
so the means must be within 3%. On other losses it is enough that their intervals overlap.
"""

import argparse
import itertools
import json
import sys
from dataclasses import asdict
from pathlib import Path

from idnc_net import simulate_live
from idnc_net.study import Scenario, simulate
from idnc_net.study.plots.canvas import COLOURS, drawing
from idnc_net.study.plots.outcomes import MEASURES

CASES, TOLERANCE = list(itertools.product(("5%", "20%"), (5, 20))), 0.03
SCHEMES = [
    *itertools.product(("optimal", "hybrid", "heuristic"), ("round", "slot")),
    ("packing", "round"),
    ("arq", "round"),
]
MORE_TRIALS = 5
"""The simulator also runs this many times the trials, on other losses."""


def compare(scenario, trials, workers):
    runs = {
        "live": simulate_live([scenario], trials, workers=workers),
        "same": simulate([scenario], trials, workers=workers),
        "other": simulate([scenario], MORE_TRIALS * trials, seed=1, workers=workers),
    }
    return {name: asdict(outcome) for name, [outcome] in runs.items()}


def judge(rows):
    """Print how far the live means are from each simulation, and return how many disagree."""
    disagreements = 0
    for name, title in (("same", "the same losses"), ("other", "other losses")):
        gaps = []
        for row, measure in itertools.product(rows, MEASURES):
            live, simulated = row["live"], row[name]
            gaps.append(abs(live[measure] / simulated[measure] - 1))
            intervals = live[f"{measure}_ci95"] + simulated[f"{measure}_ci95"]
            if gaps[-1] > max(TOLERANCE, (name == "other") * intervals / simulated[measure]):
                disagreements += 1
                case = "{encoder}, {feedback}, {receivers} receivers, {loss}".format(**live)
                print(f"{case}: {measure} {live[measure]:.2f} live, {simulated[measure]:.2f}")
        print(f"On {title}, the largest gap in {len(gaps)} means is {max(gaps):.2%}.")
    equal = sum(row["live"] == row["same"] for row in rows)
    print(f"{disagreements} means disagree. {equal} of {len(rows)} rows are equal in every field.")
    return disagreements


def plot(cases, path):
    places = range(len(SCHEMES))
    tick = {"marker": "|", "linestyle": "", "ms": 14, "mew": 1.5, "color": COLOURS[1]}
    with drawing(path, 10, 5.8) as figure:
        panels = figure.subplots(2, len(cases), sharey=True)
        for (measure, label), line in zip(MEASURES.items(), panels, strict=True):
            for axes, rows in zip(line, cases, strict=True):
                live, same, other = ([row[run][measure] for row in rows] for run in rows[0])
                intervals = [row["live"][f"{measure}_ci95"] for row in rows]
                axes.barh(places, same, color=COLOURS[5], label="Simulated, same losses")
                axes.errorbar(live, places, xerr=intervals, fmt="ko", label="Live, 95% interval")
                axes.plot(other, places, label="Simulated, other losses", **tick)
                axes.set_title("{receivers} receivers, {loss}".format(**rows[0]["live"]), size=10)
                axes.set_xlabel(label)
        panels[0, 0].set_yticks(places, [f"{name}, {rhythm}" for name, rhythm in SCHEMES])
        panels[0, 0].invert_yaxis()
        legend = panels[0, 0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper center", ncols=3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", type=Path)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--resume", action="store_true", help="keep the rows that DIR already has")
    arguments = parser.parse_args()
    if arguments.trials < 20:
        parser.error("the intervals need at least 20 trials")
    arguments.directory.mkdir(parents=True, exist_ok=True)

    def row(loss, receivers, encoder, feedback):
        name = f"{loss[:-1]}-{receivers}-{encoder}-{feedback}-{arguments.trials}.json"
        if not ((path := arguments.directory / name).exists() and arguments.resume):
            scenario = Scenario(15, receivers, loss, encoder, feedback)
            path.write_text(json.dumps(compare(scenario, arguments.trials, arguments.workers)))
        return json.loads(path.read_text())

    cases = [[row(*case, *scheme) for scheme in SCHEMES] for case in CASES]
    plot(cases, arguments.directory / "live.png")
    return 1 if judge([*itertools.chain(*cases)]) else 0


if __name__ == "__main__":
    sys.exit(main())
