"""Helpers for tests of the receiver's disk."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from idnc_net.content.manifest import Columns, Kind
from idnc_net.content.sink.destination import Destination
from idnc_net.errors import TransferError
from tests.content.trees import content

TMPFS = ("-t", "tmpfs", "tmpfs", "-o")


def take_displaced(destination: Path) -> list[dict]:
    """The content of each batch of displaced things, oldest first. Removes them all."""
    area = destination / ".idnc" / "displaced"
    if not area.exists():
        return []
    batches = [content(batch) for batch in sorted(area.iterdir()) if batch.name != "lock"]
    shutil.rmtree(area)
    area.parent.rmdir()
    return batches


class OneFile:
    """The start of a source with one file of any size."""

    def __init__(self, size: int) -> None:
        columns = Columns()
        columns.add(Kind.FILE, 0, b"file", size=size)
        self.manifest, self.size = columns.encode(), size


def refused_at_the_start(source, destination: Path, why: str) -> None:
    with closing(Destination(destination).sink()) as sink, pytest.raises(TransferError, match=why):
        sink.begin(source.manifest, source.size)
