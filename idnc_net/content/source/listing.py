"""What a scan found: the entries for a manifest, and where and in what state each one was."""

import os
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from idnc_net.content.fs.directory import Directory
from idnc_net.content.fs.files import reading
from idnc_net.content.manifest import Columns, Manifest


@dataclass
class Listing:
    """Entries by index. Add none after the first use of `entries`."""

    base: bytes
    """The directory that relative origins start from."""
    named: bool = False
    """Whether the user named the top-level entries, rather than the directory that holds them."""
    origins: dict[bytes, bytes] = field(default_factory=dict)
    """The local path of each top-level name, as the user wrote it."""
    columns: Columns = field(default_factory=Columns)
    stamps: "array[int]" = field(default_factory=lambda: array("q"))
    """For each entry, a number that changes with it. For a file it is `files.stamp`."""
    inodes: "array[int]" = field(default_factory=lambda: array("q"))
    """The hash of each inode number. Some file systems, such as exFAT, renumber at any time."""

    def __len__(self) -> int:
        return len(self.stamps)

    @cached_property
    def entries(self) -> Manifest:
        return Manifest(self.columns)

    def origin(self, index: int) -> bytes:
        """The entry's local path, for messages."""
        top, slash, rest = self.entries.path(index).partition(b"/")
        return self.origins[top] + slash + rest

    def location(self, index: int) -> bytes:
        """The entry's local path, whatever the current directory is by now."""
        return os.path.join(self.base, self.origin(index))

    @contextmanager
    def opened(self, index: int) -> Iterator[int]:
        """Open a file without following a link that has been put on its way since the scan.

        Otherwise whoever can write to the tree could have any file that we can read sent out.
        """
        top, *names = self.entries.path(index).split(b"/")
        start = os.path.join(self.base, self.origins[top])
        if not self.named:
            start, names = os.path.dirname(start), [top, *names]
        with ExitStack() as stack:
            if not names:
                yield stack.enter_context(reading(start))
                return
            directory = stack.enter_context(Directory.at(start))
            for name in names[:-1]:
                with directory as above:
                    directory = stack.enter_context(above.enter(name))
            yield stack.enter_context(directory.opened(names[-1]))

    def paths(self) -> Iterator[bytes]:
        """The path of every entry, in order."""
        names: list[bytes] = []
        for index, depth in enumerate(self.columns.depths):
            names[depth:] = [self.entries.name(index)]
            yield b"/".join(names)


def pair_up(old: Listing, new: Listing) -> Iterator[tuple[bytes, int | None, int | None]]:
    """Every path of either listing, with its index in each, or None where it is absent."""
    olds = enumerate(old.paths())
    before, earlier = next(olds, (None, b""))
    for after, path in enumerate(new.paths()):
        while before is not None and earlier != path and earlier.split(b"/") < path.split(b"/"):
            yield earlier, before, None
            before, earlier = next(olds, (None, b""))
        if earlier == path:
            yield path, before, after
            before, earlier = next(olds, (None, b""))
        else:
            yield path, None, after
    if before is not None:
        yield earlier, before, None
    yield from ((path, index, None) for index, path in olds)
