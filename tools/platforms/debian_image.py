"""A Debian root file system with systemd, a kernel and our dependencies, built once and cached.

This is the only step that uses the network: debootstrap fetches from the Debian mirror that apt is
configured with, and pip from its configured index. The project's own code is not in the image.
"""

import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools.environments import CHECKOUT, SetupError, cached, project, run

PACKAGES = [
    "iproute2",
    "kmod",
    "linux-image-cloud-amd64",
    "procps",
    "python3-venv",
    "systemd-sysv",
    "udev",
    "ufw",
]
WHEELS = "/var/cache/wheels"
"""Where the image keeps all that `pip install .` needs."""
OFFLINE = ["PATH=/usr/sbin:/usr/bin", "PIP_NO_INDEX=1", f"PIP_FIND_LINKS={WHEELS}"]
"""The whole environment of a command that is run in the image with chroot."""


def debian_mirror() -> tuple[str, str]:
    """The address and the release name of the Debian archive that this machine's apt uses."""
    wanted = ["Label: Debian", "Component: main", "Identifier: Packages"]
    listing = run("apt-get", "indextargets", "--format", "$(REPO_URI) $(CODENAME)", *wanted)
    for line in listing.splitlines():
        address, release = line.split()
        if "-" not in release:  # The archives of updates and backports cannot start a system.
            return address, release
    raise SetupError("apt knows no Debian archive. This needs Debian, after apt-get update.")


@contextmanager
def debian_image() -> Iterator[Path]:
    """Yield the image's root. It is built anew when the release or a list of packages changes."""
    mirror, release = debian_mirror()
    needs = project()["dependencies"]
    builders = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["build-system"]["requires"]

    def build(directory: Path) -> None:
        _bootstrap(directory / "root", release, mirror)
        _add_dependencies(directory / "root", needs, builders)

    with cached("debian", (release, PACKAGES, needs, builders), build) as directory:
        yield directory / "root"


def _bootstrap(root: Path, release: str, mirror: str) -> None:
    root.mkdir(parents=True)
    # In its own mount and process namespaces, none of debootstrap's mounts can outlive it.
    private = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc"]
    choice = ["--variant=minbase", f"--include={','.join(PACKAGES)}"]
    run(*private, "debootstrap", *choice, release, root, mirror)
    for package in root.glob("var/cache/apt/archives/*.deb"):
        package.unlink()


def _add_dependencies(root: Path, needs: list[str], builders: list[str]) -> None:
    """Installing them here, and not on each run, saves most of the time that pip takes."""
    inside = ["unshare", "--net", "chroot", root, "env", "-i", *OFFLINE]
    version = run(*inside, "python3", "--version").split()[1]
    options = ["--python-version", version, "--only-binary", ":all:"]
    options += ["--dest", root / WHEELS.lstrip("/")]
    run(sys.executable, "-m", "pip", "download", *options, *needs, *builders)
    run(*inside, "python3", "-m", "venv", "/opt/idnc")
    run(*inside, "/opt/idnc/bin/pip", "install", *needs)
