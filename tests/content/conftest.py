import os
import shutil
import subprocess
import tempfile
import traceback
from pathlib import Path

import pytest

from idnc_net.content.fs import directory

NOBODY = 65534


@pytest.fixture(params=["dir_fd", "paths"])
def both_walks(request, monkeypatch):
    """Also run as on a platform without `dir_fd`."""
    monkeypatch.setattr(directory, "HAS_DIR_FD", request.param == "dir_fd")


@pytest.fixture
def mount():
    mounted = []

    def mount(path, *arguments):
        path.mkdir(parents=True, exist_ok=True)
        if subprocess.run(["mount", *arguments, path], capture_output=True).returncode:
            pytest.skip("needs the right to mount this file system")
        mounted.append(path)
        return path

    yield mount
    for path in reversed(mounted):
        if subprocess.run(["mountpoint", "-q", path]).returncode == 0:  # A test may unmount it.
            subprocess.run(["umount", path], check=True)


@pytest.fixture
def loop_device(tmp_path):
    """Makes block devices out of sparse files, and formats them with the command that is given."""
    devices = []

    def make(size, *formatter, read_only=False):
        image = tmp_path / f"image-{len(devices)}"
        with image.open("wb") as file:
            file.truncate(size)
        for program in ("losetup", *formatter[:1]):
            if not shutil.which(program):
                pytest.skip(f"needs {program}")
        if formatter:
            subprocess.run([*formatter, image], check=True, capture_output=True)
        command = ["losetup", "--find", "--show", *["--read-only"] * read_only, image]
        attached = subprocess.run(command, capture_output=True, text=True)
        if attached.returncode:
            pytest.skip("needs the right to make a loop device")
        devices.append(Path(attached.stdout.strip()))
        return devices[-1]

    yield make
    for device in devices:
        subprocess.run(["losetup", "--detach", device], check=True)


@pytest.fixture
def exfat(loop_device, mount):
    """Mounts an empty exFAT file system, through FUSE, at the path that is given."""
    return lambda path: mount(path, "-t", "exfat-fuse", loop_device(16 * 2**20, "mkfs.exfat"))


@pytest.fixture
def unprivileged():
    """Runs a function in a child that permissions apply to, in a directory of its own."""

    def run(function, prepare=lambda home: None):
        import ctypes  # noqa: F401 (the child may not be allowed to read the standard library)

        with tempfile.TemporaryDirectory() as home:
            if os.geteuid() == 0:
                os.chown(home, NOBODY, NOBODY)
            prepare(Path(home))
            if (child := os.fork()) == 0:
                try:
                    if os.geteuid() == 0:
                        os.setgid(NOBODY)
                        os.setuid(NOBODY)
                    function(Path(home))
                except BaseException:
                    traceback.print_exc()
                    os._exit(1)
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0

    return run
