"""How far `packing` and `adaptive` are from the ideal code, all transmissions counted.

    python -m tools.theory.coding_gap [--trials 20] [--only TEXT] [TRACE...]

Exits 1 if an encoder is more than 2% behind where it is meant not to be.
"""

import argparse
import sys
from pathlib import Path

from idnc_net.channel.trace import read_trace
from idnc_net.study import Scenario, simulate

PACKETS = 2048
TARGET = 0.02
ENCODERS = ("rlnc", "arq", "packing", "adaptive")
# Receivers, loss, and the encoder that must meet the target.
CASES = [
    (16, "5%", "packing"),
    (45, "5%", "packing"),
    (16, "burst:5%:8", "packing"),
    (45, "burst:5%:8", "packing"),
    (45, "20%", "adaptive"),
    (16, "15x1%,30%", None),
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("traces", nargs="*", type=Path, help="measured losses to report too")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--only", default="", help="the cases whose loss holds this text")
    arguments = parser.parse_args()
    traces = [(len(read_trace(path).rows), f"trace:{path}", None) for path in arguments.traces]
    print("| Loss | Receivers |", " | ".join(f"`{name}`" for name in ENCODERS), "|")
    print("|---" * (2 + len(ENCODERS)) + "|")
    missed = 0
    for receivers, loss, judged in CASES + traces:
        if arguments.only not in loss:
            continue
        scenarios = [Scenario(PACKETS, receivers, loss, name) for name in ENCODERS]
        cost = {each.encoder: 1 / each.throughput for each in simulate(scenarios, arguments.trials)}
        gap = {name: cost[name] / cost["rlnc"] - 1 for name in ENCODERS}
        cells = [f"{cost['rlnc']:.3f}", *(f"{cost[n]:.3f} ({gap[n]:+.1%})" for n in ENCODERS[1:])]
        print(f"| {Path(loss).stem} | {receivers} |", " | ".join(cells), "|", flush=True)
        missed += judged is not None and gap[judged] > TARGET
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
