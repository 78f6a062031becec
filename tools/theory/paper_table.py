"""Checks the simulator against an independent implementation and against the closed forms.

    python -m tools.theory.paper_table [--trials 4000] [--loss 0.2] [--receivers 45]

Exits 1 if a value is more than 5% off.
"""

import argparse
import sys

from idnc_net.study import Scenario, expected_arq, expected_rlnc, simulate

PACKETS = 15
TOLERANCE = 0.05
_SCHEMES = [
    *(
        (name, rhythm)
        for name in ("optimal", "hybrid", "heuristic")
        for rhythm in ("round", "slot")
    ),
    ("rlnc", "round"),
    ("arq", "round"),
]
# Coded transmissions / delay by (loss, receivers), from 4,000 trials of the other implementation.
_TABLE = {
    (0.05, 5): "1.96/1.36 1.95/1.35 1.96/1.36 1.95/1.35 1.96/1.36 1.96/1.38 1.95/1.64 3.59/2.35",
    (0.05, 45): "3.79/1.66 3.50/1.62 3.91/1.68 3.52/1.60 3.95/1.68 3.69/1.76 3.40/1.77 15.17/7.65",
    (0.2, 5): "6.74/3.10 6.43/2.94 6.81/3.14 6.43/2.93 6.85/3.14 6.69/3.28 6.42/4.56 13.65/7.03",
    (0.2, 45): "13.94/5.74 11.92/4.96 14.33/5.84 12.08/4.99 14.48/5.87 13.86/6.06 9.46/4.74 "
    "33.51/11.17",
}
REFERENCE = {
    row: {
        scheme: tuple(map(float, cell.split("/")))
        for scheme, cell in zip(_SCHEMES, text.split(), strict=True)
    }
    for row, text in _TABLE.items()
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=4000)
    parser.add_argument("--loss", type=float, choices=(0.05, 0.2), help="by default both")
    parser.add_argument("--receivers", type=int, choices=(5, 45), help="by default both")
    arguments = parser.parse_args()
    worst = 0.0
    for (loss, receivers), cells in REFERENCE.items():
        if arguments.loss not in (None, loss) or arguments.receivers not in (None, receivers):
            continue
        print(f"{receivers} receivers at {loss:.0%}")
        scenarios = [Scenario(PACKETS, receivers, loss, *scheme) for scheme in cells]
        for outcome in simulate(scenarios, arguments.trials):
            transmissions, delay = cells[outcome.encoder, outcome.feedback]
            gaps = outcome.transmissions / transmissions - 1, outcome.delay / delay - 1
            worst = max(worst, *map(abs, gaps))
            line = (
                f"  {outcome.encoder:9} {outcome.feedback:5} {outcome.transmissions:6.2f} / "
                f"{outcome.delay:5.2f}   off by {gaps[0]:+.1%} / {gaps[1]:+.1%}"
            )
            if form := {"rlnc": expected_rlnc, "arq": expected_arq}.get(outcome.encoder):
                expected = form(PACKETS, [loss] * receivers)
                worst = max(worst, abs(outcome.transmissions / expected - 1))
                line += f"   closed form {expected:.2f}, interval {outcome.transmissions_ci95:.2f}"
            print(line, flush=True)
    print(f"Largest difference: {worst:.1%}")
    return 1 if worst > TOLERANCE else 0


if __name__ == "__main__":
    sys.exit(main())
