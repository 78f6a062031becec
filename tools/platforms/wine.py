"""Run Windows builds of Python under Wine, as sender and as receiver, against Linux.

    python -m tools.platforms.wine [3.11 3.13]

It needs root, micromamba, and Debian's wine, wine64 and gcc-mingw-w64-x86-64-win32. Wine runs
only on one host of a LAN of network namespaces. Wine is not Windows: this tries CPython's Windows
code and the Windows wheels, but neither Windows' own network stack nor NTFS.
"""

import argparse
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import distributions
from pathlib import Path, PureWindowsPath

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tools.environments import CHECKOUT, SetupError, cached, conda_python, pip_install, project, run
from tools.exchanges import (
    PATIENCE,
    Checklist,
    Exchange,
    MismatchError,
    Peer,
    checkout_peer,
    messages,
    pipe,
    require,
    require_repairs,
    sample_tree,
    succeed,
)
from tools.host import Host, LanError
from tools.lan import Lan, missing_programs, unavailable

VERSIONS = ("3.11", "3.13")
COMPILER = "x86_64-w64-mingw32-gcc"
PROGRAMS = {"wine": "wine wine64", COMPILER: "gcc-mingw-w64-x86-64-win32"}

# Python under Wine 8 cannot start with a Linux file as its output, so both outputs pass a pipe.
WINE = ("bash", "-o", "pipefail", "-c", '{ wine "$@" 2>&1 >&3 | cat >&2; } 3>&1 | cat', "-")

OVERRIDES = (
    "ucrtbase=n,b",  # numpy needs Microsoft's C library, which comes with conda-forge's Python.
    "wbemprox=d",  # Wine 8 crashes in the WMI query that `platform` makes from Python 3.12 on.
    "winedbg.exe=d",  # Under Wine's debugger, a program that has crashed exits with 0.
    "mscoree,mshtml,winemenubuilder.exe=d",  # Do not install Mono, Gecko or menu entries.
)

# The wheels of blake3 and cryptography take random bytes from this function, which Wine 8 lacks.
PROCESS_PRNG = """
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) {
    return RtlGenRandom(data, size);
}
"""


def windows_path(path: Path) -> str:
    return str(PureWindowsPath("Z:", path))


def install_wheels(target: Path, version: str, declared: list[str]) -> None:
    """Install Windows wheels. pip reads markers as Linux would, so we follow them ourselves."""
    windows = {
        "os_name": "nt",
        "sys_platform": "win32",
        "platform_system": "Windows",
        "platform_machine": "AMD64",
        "python_version": version,
        "python_full_version": f"{version}.0",
        "extra": "",
    }
    options = ["--target", target, "--platform", "win_amd64", "--python-version", version]
    options += ["--only-binary", ":all:", "--no-compile"]
    while True:
        installed = list(distributions(path=[str(target)]))
        names = {canonicalize_name(each.name) for each in installed}
        lines = [*declared, *(line for each in installed for line in each.requires or ())]
        absent = [
            f"{each.name}{each.specifier}"
            for each in map(Requirement, lines)
            if canonicalize_name(each.name) not in names
            and (each.marker is None or each.marker.evaluate(windows))
        ]
        if not absent:
            return
        pip_install(sys.executable, *options, *absent)


def install_python(version: str, declared: list[str], prefix: Path) -> None:
    conda_python(prefix, version, "--platform", "win-64")
    install_wheels(prefix / "Lib/site-packages", version, declared)
    (prefix / "prng.c").write_text(PROCESS_PRNG)
    run(COMPILER, "-shared", "-o", prefix / "bcryptprimitives.dll", prefix / "prng.c")


@contextmanager
def wine_on(host: Host, prefix: Path) -> Iterator[dict[str, str]]:
    """Yield the variables with which Wine runs on the host, and end its server afterwards.

    The server opens the sockets of all Windows programs, so it must run on that host too.
    """
    variables = {
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": ";".join(OVERRIDES),
        "LC_ALL": "C.UTF-8",
    }
    # A server that an earlier run left behind would be in another namespace.
    stop = partial(host.run, "wineserver", "--kill", env=variables, check=False)
    stop()
    server = host.spawn("wineserver", "--foreground", "--persistent", env=variables)
    try:
        host.run("wine", "winecfg", "-v", "win10", env=variables, timeout=5 * PATIENCE)
        yield variables
    finally:
        stop()
        server.finish()


def tree_and_update(exchange: Exchange) -> None:
    """A tree arrives; then only a read-only file and a new one are sent, and replace the old."""
    source = sample_tree(exchange.directory / "tree")
    protected = source / "read-only.txt"
    protected.write_text("old")
    protected.chmod(0o444)
    # This file's times differ, which shows whether the sender mistakes one for another.
    os.utime(source / "large.bin", (0, time := 1_500_000_000))
    first = exchange.send(source)
    require_repairs(first)
    (receiver,) = exchange.receivers
    copy = exchange.inbox(receiver) / source.name
    require((copy / "large.bin").stat().st_mtime == time, "a file's time was not kept")
    require(not (copy / protected.name).stat().st_mode & 0o222, "a read-only file is writable")

    protected.write_text("new and longer")
    (source / "added.txt").write_text("added")
    second = exchange.send(source)
    require(second["wire_bytes"] < first["wire_bytes"] / 4, "the update sent the tree again")
    require(not (copy / protected.name).stat().st_mode & 0o222, "the update made it writable")
    for path in (copy, *copy.rglob("*")):
        mode = path.stat().st_mode
        require(not mode & stat.S_IWOTH, f"{path.name} arrived as {stat.filemode(mode)}")


def compare(pythons: list[Path], wine_prefix: Path, lan: Lan) -> int:
    linux = checkout_peer("Linux", lan.sender, sys.executable)
    key = lan.scratch / "group.key"
    checks = Checklist(lan.scratch)
    with wine_on(lan.receivers[0], wine_prefix) as variables:
        for prefix in pythons:
            own = {
                "PYTHONPATH": windows_path(CHECKOUT),
                "WINEPATH": windows_path(prefix / "Library/bin"),
                "PYTHONPYCACHEPREFIX": windows_path(prefix / "bytecode"),
                "PYTHONDONTWRITEBYTECODE": "",
            }
            python = [*WINE, prefix / "python.exe"]
            version = lan.receivers[0].run(*python, "--version", env=variables).out.strip()
            name = f"Windows {version}"
            windows = Peer(name, lan.receivers[0], python, variables | own, windows_path)
            windows.require_code_in(CHECKOUT / "idnc_net")
            key.unlink(missing_ok=True)
            succeed(windows.idnc("keygen", key))
            key.chmod(0o600)  # As whoever copies it to Linux must, since Windows has no modes.
            for sender, receiver in ((windows, linux), (linux, windows)):
                for check in (tree_and_update, pipe, messages):
                    checks.run(check, sender, [receiver])
                    checks.run(check, sender, [receiver], key)
    return checks.conclude()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("versions", nargs="*", default=VERSIONS, help="of Python")
    options = parser.parse_args()
    if reason := unavailable() or missing_programs(PROGRAMS):
        parser.error(reason)
    os.umask(0o022)  # Otherwise the sample tree itself could be world-writable.
    declared = project()["dependencies"]
    try:
        with ExitStack() as stack:
            wine_prefix = stack.enter_context(cached("wine", None, Path.mkdir))
            pythons = []
            for version in dict.fromkeys(options.versions):
                build = partial(install_python, version, declared)
                recipe = declared, PROCESS_PRNG
                pythons.append(stack.enter_context(cached(f"windows-{version}", recipe, build)))
            return compare(pythons, wine_prefix, stack.enter_context(Lan()))
    except (SetupError, LanError, MismatchError) as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
