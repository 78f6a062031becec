"""Python environments that the tools build once and keep outside the checkout.

They live in `$XDG_CACHE_HOME/idnc-net`, by default `~/.cache/idnc-net`, which is safe to delete.
Building one downloads packages, so it happens before any private network is entered.
"""

import fcntl
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from tools.host import Word

CHECKOUT = Path(__file__).resolve().parent.parent
BUILD_TIMEOUT = 1200


class SetupError(Exception):
    """An environment could not be built."""


def project() -> dict:
    """The `[project]` table of the checkout's pyproject.toml."""
    return tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]


def without_python_settings() -> dict[str, str]:
    """Our environment variables, less those that would change what another Python imports."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def run(*command: Word, env: Mapping[str, str] | None = None) -> str:
    """Run one step of a build, and return what it printed. `env` adds to ours."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words,
            env=without_python_settings() | dict(env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=BUILD_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(f"Could not run {words[0]}: {error}") from None
    if done.returncode:
        raise SetupError(f"{shlex.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def pip_install(python: Word, *arguments: Word) -> None:
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments)


def conda_python(prefix: Path, version: str, *options: Word) -> None:
    """Install conda-forge's build of a Python version. `options` go to `micromamba create`."""
    if not shutil.which("micromamba"):
        raise SetupError("Other Pythons come from conda-forge, so micromamba must be on PATH.")
    channel = ["--override-channels", "--channel", "conda-forge"]
    run(
        "micromamba", "create", "--yes", "--prefix", prefix, *channel, f"python={version}", *options
    )


@contextmanager
def cached(name: str, recipe: object, build: Callable[[Path], object]) -> Iterator[Path]:
    """Yield the directory that `build` makes, building it again only if `recipe` has changed.

    It is locked while in use, so a run from another checkout waits instead of changing it.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "idnc-net")
    cache.mkdir(parents=True, exist_ok=True)
    directory, stamp = cache / name, cache / name / "recipe"
    with (cache / f"{name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            print(f"Waiting for another run that uses {directory}", file=sys.stderr)
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not stamp.exists() or stamp.read_text() != repr(recipe):
            print(f"Building {directory}", file=sys.stderr)
            if directory.exists():
                shutil.rmtree(directory)
            build(directory)
            stamp.write_text(repr(recipe))
        yield directory
