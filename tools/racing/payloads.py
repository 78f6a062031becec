"""What the sender offers in a race, and what the receivers hold at the start."""

import json
import os
import random
import shutil
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tools.environments import SetupError, run
from tools.lan import Lan
from tools.product import MB, random_file
from tools.racing import lab

DAY = 86_400


@dataclass(frozen=True)
class Order:
    """What a payload is made to."""

    lan: Lan
    size: int
    seed: int
    packages: Path
    """A directory of Python packages, for real files and real text."""

    @property
    def source(self) -> Path:
        return self.lan.sender.directory / "payload"

    def copies(self) -> Iterator[tuple[int, Path, random.Random]]:
        """Each receiver's number, the place of its copy, and its own random numbers."""
        for number, host in enumerate(self.lan.receivers):
            yield number, host.directory / self.source.name, random.Random(f"{self.seed} {number}")


@dataclass(frozen=True)
class Payload:
    path: Path
    yardsticks: dict[str, float] = field(default_factory=dict)
    """Sizes to hold the wire against, for each byte of payload."""
    stays_sparse: bool = False
    """A copy must not take much more room than the source."""


Maker = Callable[[Order], Payload]


def age(directory: Path) -> None:
    """Date every file a day back, so that no tool takes one as up to date by its time."""
    for parent, _, names in os.walk(directory):
        for name in names:
            then = os.stat(path := os.path.join(parent, name)).st_mtime - DAY
            os.utime(path, (then, then))


def spoil(path: Path, start: int, length: int, generator: random.Random) -> None:
    with path.open("r+b") as file:
        file.seek(start)
        file.write(generator.randbytes(length))


def random_bytes(order: Order) -> Payload:
    """Random bytes, and empty receivers."""
    return Payload(random_file(order.source, order.size, order.seed))


def text(order: Order) -> Payload:
    """Python source, repeated to fill the size, and empty receivers."""
    sample = _source_code(order.packages, min(order.size, 30 * MB))
    with order.source.open("wb") as file:
        for start in range(0, order.size, len(sample)):
            file.write(sample[: order.size - start])
    return Payload(order.source)


def sparse_text(order: Order) -> Payload:
    """A file of holes, 3% of which is Python source in 30 pieces, and empty receivers."""
    pieces, piece = 30, order.size // 1000
    sample = _source_code(order.packages, pieces * piece)
    with order.source.open("wb") as file:
        file.truncate(order.size)
        for number in range(pieces):
            file.seek(number * order.size // pieces)
            file.write(sample[number * piece : (number + 1) * piece])
    packed = subprocess.run(["zstd", "-3", "-c", order.source], capture_output=True, check=True)
    return Payload(order.source, {"zstd -3": len(packed.stdout) / order.size}, stays_sparse=True)


def _source_code(packages: Path, size: int) -> bytes:
    found = bytearray()
    for file in sorted(packages.rglob("*.py")):
        found += file.read_bytes()
        if len(found) >= size:
            return bytes(found[:size])
    raise SetupError(
        f"The race needs {size / MB:g} MB of Python source, and {packages} has"
        f" {len(found) / MB:.0f} MB. Name a larger directory with --packages."
    )


def gaps(order: Order) -> Payload:
    """Random bytes, of which each receiver has another part spoilt. The parts cover the file."""
    payload, part = random_bytes(order), order.size // len(order.lan.receivers)
    for number, copy, generator in order.copies():
        spoil(shutil.copy(payload.path, copy), number * part, part, generator)
    return payload


def missing_files(order: Order) -> Payload:
    """As many random files as receivers, each of which lacks another one."""
    order.source.mkdir()
    count = len(order.lan.receivers)
    for number in range(count):
        random_file(order.source / str(number), order.size // count, order.seed * count + number)
    for number, copy, _ in order.copies():
        shutil.copytree(order.source, copy)
        (copy / str(number)).unlink()
    return Payload(order.source)


def edits(order: Order) -> Payload:
    """Random bytes. Each older version has ten insertions and cuts, and the first another name."""
    payload = random_bytes(order)
    for number, copy, generator in order.copies():
        older = bytearray(payload.path.read_bytes())
        for edit in range(10):
            place, length = generator.randrange(len(older)), generator.randint(1, 1000)
            if edit % 2:
                del older[place : place + length]
            else:
                older[place:place] = generator.randbytes(length)
        (copy if number else copy.with_name("last-month")).write_bytes(older)
    return payload


def changed_file(order: Order) -> Payload:
    """Random bytes, of which each receiver has about 5% spoilt, in 50 places of its own."""
    payload, length = random_bytes(order), order.size // 1000
    for _, copy, generator in order.copies():
        shutil.copy(payload.path, copy)
        for _ in range(50):
            spoil(copy, generator.randrange(order.size - length), length, generator)
    return payload


def changed_tree(order: Order) -> Payload:
    """Random files of 1 to 300 kB. Each receiver has another 5% of every file spoilt."""
    generator, left, sizes = random.Random(order.seed), order.size, {}
    while left:
        size = min(left, round(1000 * 300 ** generator.random()))
        name = Path(f"directory-{len(sizes) // 100}", f"file-{len(sizes)}")
        (order.source / name).parent.mkdir(parents=True, exist_ok=True)
        (order.source / name).write_bytes(generator.randbytes(size))
        sizes[name], left = size, left - size
    for _, copy, generator in order.copies():
        shutil.copytree(order.source, copy)
        for name, size in sizes.items():
            spoil(copy / name, generator.randint(0, size - size // 20), size // 20, generator)
    return Payload(order.source)


def drifted_images(order: Order) -> Payload:
    """An ext4 image. Each receiver has a copy that drifted in its own way and in a common one."""
    return _lab(order, "drifted", lambda number: number % len(lab.OWN))


def same_old_image(order: Order) -> Payload:
    """An ext4 image. Every receiver has the copy that drifted most."""
    return _lab(order, "same", lambda _: 0)


def _lab(order: Order, case: str, held: Callable[[int], int]) -> Payload:
    with lab.images(order.packages, order.size) as images:
        run("cp", images / "master", order.source)
        for number, copy, _ in order.copies():
            run("cp", images / f"copy-{held(number)}", copy)
        shares = json.loads((images / "shares.json").read_text())[case]
    return Payload(order.source, shares if len(order.lan.receivers) == len(lab.OWN) else {})
