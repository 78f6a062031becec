"""Run the test suite on other Pythons, and with the lowest versions that we declare.

    python -m tools.platforms.pythons [3.11.0 3.12 3.13 3.14 lowest] [-- pytest arguments]

Each Python is conda-forge's build, with the newest packages that pyproject.toml allows. `lowest`
is the oldest Python, with all that the product and its tests require at exactly its lower bound.
It needs micromamba, and root for the private network namespace in which the tests run.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

from tools.environments import (
    CHECKOUT,
    SetupError,
    cached,
    conda_python,
    pip_install,
    project,
    run,
    without_python_settings,
)
from tools.lan import unavailable

TARGETS = ("3.11.0", "3.12", "3.13", "3.14", "lowest")
WHOLE_SUITE = ("-q", "-n", "2", "--dist", "worksteal")
PRIVATE_NETWORK = ("unshare", "--net", "sh", "-ec", 'ip link set lo up; exec "$@"', "-")


def requirements(declared: dict) -> list[Requirement]:
    """What a `[project]` table requires on this machine, with its `test` extra."""
    found, lines = [], [*declared["dependencies"], f"{declared['name']}[test]"]
    while lines:
        requirement = Requirement(lines.pop(0))
        if requirement.name == declared["name"]:
            for extra in sorted(requirement.extras):
                lines += declared["optional-dependencies"][extra]
        elif requirement.marker is None or requirement.marker.evaluate():
            found.append(requirement)
    return found


def at_lower_bound(requirement: Requirement) -> str:
    """The requirement pinned to its lower bound, or as it is if it has none."""
    bounds = [each.version for each in requirement.specifier if each.operator in (">=", "~=")]
    return f"{requirement.name}=={max(bounds, key=Version)}" if bounds else str(requirement)


def recipe_of(target: str, declared: dict) -> tuple[str, list[str]]:
    """The Python version and the packages of one environment."""
    if target != "lowest":
        return target, [str(each) for each in requirements(declared)]
    oldest = (*Version(declared["requires-python"].removeprefix(">=")).release, 0)[:3]
    return ".".join(map(str, oldest)), [at_lower_bound(each) for each in requirements(declared)]


def link_checkout(prefix: Path) -> None:
    """Make the environment's `idnc_net` and `idnc` those of this checkout."""
    stamp, wanted = prefix / "checkout", repr((CHECKOUT, project()))
    if not stamp.exists() or stamp.read_text() != wanted:
        stamp.unlink(missing_ok=True)
        pip_install(prefix / "bin/python", "--no-deps", "--editable", CHECKOUT)
        stamp.write_text(wanted)


def run_suite(target: str, pytest_arguments: list[str]) -> tuple[bool, str]:
    """Whether the tests passed, and a line that says so for the summary."""
    version, packages = recipe = recipe_of(target, project())

    def build(prefix: Path) -> None:
        conda_python(prefix, version, "pip")
        # Wheels only, because we promise an install without a compiler.
        pip_install(prefix / "bin/python", "--only-binary", ":all:", *packages)

    with cached(f"python-{target}", recipe, build) as prefix:
        link_checkout(prefix)
        python = prefix / "bin/python"
        exact = run(python, "--version").strip()
        print(f"== {target}: {exact}", flush=True)
        variables = without_python_settings()
        variables["PATH"] = f"{python.parent}:{variables['PATH']}"
        began = time.monotonic()
        command = [*PRIVATE_NETWORK, python, "-m", "pytest", *pytest_arguments]
        passed = subprocess.run(command, cwd=CHECKOUT, env=variables).returncode == 0
    return (
        passed,
        f"{'passed' if passed else 'FAILED'} on {exact} in {time.monotonic() - began:.0f} s",
    )


def target_name(text: str) -> str:
    if not re.fullmatch(r"lowest|3\.\d+(\.\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a version such as 3.13 nor lowest")
    return text


def main(arguments: list[str]) -> int:
    split = arguments.index("--") if "--" in arguments else len(arguments)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("targets", nargs="*", type=target_name, default=TARGETS)
    options = parser.parse_args(arguments[:split])
    if reason := unavailable():
        parser.error(reason)
    results = {}
    for target in options.targets:
        try:
            results[target] = run_suite(target, arguments[split + 1 :] or list(WHOLE_SUITE))
        except SetupError as error:
            print(error, file=sys.stderr)
            results[target] = False, "FAILED to build its environment"
    for target, (_, line) in results.items():
        print(f"{target}: {line}")
    return 0 if all(passed for passed, _ in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
