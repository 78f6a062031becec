"""Fuzz one of our parsers with atheris (`pip install atheris`).

    python -m tools.fuzz manifest --seconds 600 --corpus ~/idnc-corpus

Time is processor time, so a busy or suspended machine neither shortens a run nor fakes a hang.
The corpus grows from run to run. An input that breaks something is saved beside it, and
`--replay FILE` runs that one again. No socket is opened.
"""

import argparse
import importlib.util
import multiprocessing
import os
import resource
import signal
import sys
import time
from pathlib import Path

MODULES = dict.fromkeys(("manifest", "resume", "states", "loss"), "tools.fuzzing.fuzz_parsers")
MODULES |= dict.fromkeys(("bundle", "index", "holes"), "tools.fuzzing.fuzz_windows")
MODULES |= dict.fromkeys(("sender", "station"), "tools.fuzzing.fuzz_datagrams")
SHIFT_MEGABYTES = 400
"""A process is replaced at this size: under atheris, memory grows by up to 1 kB an input."""
INPUT_MEGABYTES = 256
HANG_SECONDS = 20


def load(name: str):
    """A target, and the function that gives its seeds."""
    return importlib.import_module(MODULES[name]).TARGETS[name]


def hang(*_: object) -> None:
    raise SystemError(f"one input took {HANG_SECONDS} s of processor time")


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def shift(name: str, corpus: Path, seconds: float) -> None:
    """Fuzz in this process, which exits 0 if it finds nothing."""
    import atheris

    flags = {"max_len": 2048, "rss_limit_mb": 1024, "artifact_prefix": f"{corpus}-"}
    flags |= {"timeout": 10**6, "report_slow_units": 10**6}  # libFuzzer's go by the wall clock.
    inputs = 0

    def attempt(data: bytes) -> None:
        nonlocal inputs
        spent, before = time.process_time(), peak_megabytes()
        if spent > seconds or before > SHIFT_MEGABYTES:
            print(f"{name}: {inputs:,} inputs in {spent:.0f} s, nothing found", flush=True)
            os._exit(0)  # libFuzzer takes any other way out for a crash.
        inputs += 1
        signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
        target(data)
        if peak_megabytes() - before > INPUT_MEGABYTES:
            raise SystemError(f"one input took over {INPUT_MEGABYTES} MB")

    signal.signal(signal.SIGPROF, hang)
    with atheris.instrument_imports(include=["idnc_net"]):  # Also for what is imported late.
        target, seeds = load(name)
        for number, seed in enumerate(seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
        atheris.Setup([sys.argv[0], str(corpus), *(f"-{k}={v}" for k, v in flags.items())], attempt)
        atheris.Fuzz()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("target", choices=MODULES)
    parser.add_argument("--seconds", type=int, default=600)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--corpus", type=Path, help="a directory outside the project")
    what.add_argument("--replay", type=Path, nargs="+")
    options = parser.parse_args()
    if options.replay:
        target, _ = load(options.target)
        for path in options.replay:
            target(path.read_bytes())
        return 0
    if importlib.util.find_spec("atheris") is None:
        parser.error("fuzzing needs atheris: pip install atheris")
    corpus = options.corpus / options.target
    corpus.mkdir(parents=True, exist_ok=True)
    while (seconds := options.seconds - os.times().children_user - os.times().children_system) > 0:
        process = multiprocessing.Process(target=shift, args=(options.target, corpus, seconds))
        process.start()
        process.join()
        if process.exitcode:
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
