"""Run the fault simulator over many seeds, or replay one.

python -m tools.faults 0 10000    # seeds 0 to 9,999
python -m tools.faults 4711       # one seed, with its story
"""

import argparse
import time
import traceback

from tools.simulation.faults import run_seed


def replay(seed):
    trial = run_seed(seed)
    print(*trial.log, sep="\n")
    for sender in trial.senders:
        print(sender.machine.result)


def sweep(seeds):
    began, broken = time.process_time(), []
    for seed in seeds:
        try:
            run_seed(seed)
        except Exception:
            broken.append(seed)
            traceback.print_exc(limit=-2)
    print(f"{len(seeds)} seeds in {time.process_time() - began:.0f} s of CPU; broken: {broken}")
    return bool(broken)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int, nargs="?")
    arguments = parser.parse_args()
    if arguments.end is None:
        return replay(arguments.first)
    return sweep(range(arguments.first, arguments.end))


if __name__ == "__main__":
    raise SystemExit(main())
