"""Run scenarios in a namespace LAN. Needs root. Exits 1 if any misses its mark."""

import argparse
import sys

from tools.host import LanError
from tools.lan import unavailable
from tools.product import compile_product
from tools.scenarios import interruptions, large_updates, links, resources, scaling
from tools.scenarios.scorecard import Scorecard

SCENARIOS = {
    scenario.__name__.replace("_", "-"): scenario
    for module in (links, interruptions, resources, scaling, large_updates)
    for scenario in module.SCENARIOS
}


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tools.scenarios",
        description=__doc__,
        epilog="\n".join(f"{name:16}{scenario.__doc__}" for name, scenario in SCENARIOS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all of them")
    names = parser.parse_args().names or list(SCENARIOS)
    if unknown := [name for name in names if name not in SCENARIOS]:
        parser.error(f"no scenario {unknown[0]}; choose from {', '.join(SCENARIOS)}")
    if reason := unavailable():
        parser.error(reason)
    compile_product()
    card = Scorecard()
    for name in names:
        print(f"{name}: {SCENARIOS[name].__doc__}", flush=True)
        try:
            SCENARIOS[name](card)
        except LanError as error:
            card.require(str(error), False)
    return int(card.misses > 0)


if __name__ == "__main__":
    sys.exit(main())
