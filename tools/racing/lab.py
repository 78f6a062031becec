"""A real ext4 image of Python packages, and copies of it that drifted while they were mounted."""

import json
import random
import shutil
import sys
import tempfile
from collections import defaultdict
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from tools.environments import SetupError, cached, run

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PROGRAMS = {"mke2fs": "e2fsprogs", "fstrim": "util-linux"}
BLOCK = 4096
COMPRESSED_BLOCK = 16_384
FILLED = 0.675
"""The share of the image that the packages take."""
COMMON = 0.026
"""The share of the image that every copy deletes, and writes anew."""
OWN = (0.036, 0.024, 0.019, 0.016, 0.014, 0.012, 0.010, 0.009, 0.008, 0.007, 0.006, 0.005)
"""The share that each copy deletes and writes besides. Some machines are used more than others."""

# The mount lives in a namespace of its own, so it and its loop device end with the script.
# Trimming forgets the deleted blocks, as a solid-state disk does.
DRIFT = """
mount -o loop "$1" "$2/mounted"
(cd "$2/mounted" && xargs -0 rm -- <../deleted && sync -f . && cp -r ../written home && sync -f .)
fstrim "$2/mounted"
umount "$2/mounted"
"""


def images(packages: Path, size: int) -> AbstractContextManager[Path]:
    """A directory with `master`, `copy-0` (the most changed) to `copy-11`, and `shares.json`."""
    recipe = str(packages), size, FILLED, COMMON, OWN, DRIFT
    return cached(f"lab-{size}", recipe, lambda directory: _build(directory, packages, size))


def _build(directory: Path, packages: Path, size: int) -> None:
    directory.mkdir()
    master = directory / "master"
    with tempfile.TemporaryDirectory(dir=directory) as root:
        folders = _install(packages, Path(root), FILLED * size)
        layout = ["-t", "ext4", "-b", BLOCK, "-E", "lazy_itable_init=0,lazy_journal_init=0"]
        run("mke2fs", "-q", *layout, "-d", root, master, size // BLOCK)
    common = _choose(folders, COMMON * size, random.Random("common"))
    others = {folder: files for folder, files in folders.items() if folder not in common}
    copies = [directory / f"copy-{number}" for number in range(len(OWN))]
    for number, (copy, share) in enumerate(zip(copies, OWN, strict=True)):
        own = _choose(others, share * size, random.Random(number))
        deleted = [file for folder in (*common, *own) for file in folders[folder]]
        run("cp", "--sparse=always", master, copy)
        _drift(copy, deleted, {"common": COMMON * size, f"user-{number}": share * size})
    shares = {"drifted": _shares(master, copies), "same": _shares(master, copies[:1] * len(OWN))}
    (directory / "shares.json").write_text(json.dumps(shares))


Folders = dict[Path, dict[Path, int]]
"""For each directory, its files and the room that each takes."""


def _install(packages: Path, root: Path, room: float) -> Folders:
    folders, left = defaultdict(dict), room
    for file in sorted(packages.rglob("*")):
        if file.is_symlink() or not file.is_file():
            continue
        taken = -(-file.stat().st_size // BLOCK) * BLOCK
        if taken <= left:
            left -= taken
            name = "packages" / file.relative_to(packages)
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, root / name)
            folders[name.parent][name] = taken
    if left > room / 100:
        raise SetupError(
            f"The image needs {room / 1e6:.0f} MB of packages, and {packages} has"
            f" {(room - left) / 1e6:.0f} MB. Name a larger directory with --packages."
        )
    return folders


def _choose(folders: Folders, room: float, generator: random.Random) -> list[Path]:
    """Random directories whose files fill `room`. Whole ones go, so that the gaps cluster."""
    chosen = []
    for folder in generator.sample(list(folders), len(folders)):
        if (taken := sum(folders[folder].values())) <= room:
            room -= taken
            chosen.append(folder)
    return chosen


def _drift(image: Path, deleted: list[Path], written: dict[str, float]) -> None:
    with tempfile.TemporaryDirectory(dir=image.parent) as name:
        work = Path(name)
        (work / "mounted").mkdir()
        (work / "deleted").write_bytes(b"\0".join(map(bytes, deleted)))
        for owner, size in written.items():
            generator, home = random.Random(owner), work / "written" / owner
            home.mkdir(parents=True)
            for number in range(round(size / 100_000)):
                (home / str(number)).write_bytes(generator.randbytes(generator.randrange(200_000)))
        run("unshare", "--mount", "sh", "-ec", DRIFT, "-", image, work)


def _shares(master: Path, copies: list[Path]) -> dict[str, float]:
    """What each way of sending needs, as a share of the image, without headers or zeros."""
    blocks = _blocks(master)
    data = blocks.any(axis=1)
    gaps = np.array([data & (blocks != _blocks(copy)).any(axis=1) for copy in copies])
    starts = range(0, len(blocks), group := COMPRESSED_BLOCK // BLOCK)
    compressed = np.array([len(zstd.compress(blocks[n : n + group].tobytes(), 3)) for n in starts])

    def plain(wanted: np.ndarray) -> float:
        return float(wanted.mean())

    def squeezed(wanted: np.ndarray) -> float:
        return float(compressed[np.logical_or.reduceat(wanted, starts)].sum() / blocks.nbytes)

    shares = {}
    for kind, cost in (("plain", plain), ("compressed", squeezed)):
        each = [cost(gap) for gap in gaps]
        shares |= {
            f"{kind} data": cost(data),
            f"{kind} sum of the gaps": sum(each),
            f"{kind} union": cost(gaps.any(axis=0)),
            f"{kind} largest gap": max(each),
            f"{kind} smallest gap": min(each),
        }
    return shares


def _blocks(image: Path) -> np.ndarray:
    return np.memmap(image, np.uint64, "r").reshape(-1, BLOCK // 8)
