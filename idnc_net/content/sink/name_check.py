"""Finds the names and links that a file system cannot hold, by trying them in an empty directory.

Trying every name would double the cost of a large tree. So a name is tried only if it shows
something that no earlier one did, or resembles one of its siblings.
"""

import errno
import os
import threading
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from idnc_net.content.fs.directory import NEW_FILE, Directory
from idnc_net.content.fs.files import check_running
from idnc_net.content.fs.names import cause, fold, likeness, reserved_stem, show, special_on_windows
from idnc_net.content.manifest import Kind, Manifest
from idnc_net.content.sink.context import SinkContext
from idnc_net.content.sink.obstacles import Volume

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EMFILE, errno.ENFILE)


class NameCheck:
    """Tries one volume's names in `scratch`, an empty directory on it that the caller removes."""

    def __init__(self, context: SinkContext, scratch: Directory) -> None:
        self._context, self._manifest, self._scratch = context, context.manifest, scratch

    def run(self, volume: Volume) -> None:
        """Raise TransferError for an entry that cannot be stored, or OSError for a disk fault."""
        manifest = self._manifest
        for index in _unlike_earlier(manifest, volume.written, self._context.stop):
            self._try_name(index)
        for group in _similar_names(manifest, volume.entries, self._context.stop):
            self._try_together(group)
        links = (index for index in volume.written if manifest.kinds[index] == Kind.LINK)
        longest = max(links, key=lambda index: len(manifest.target(index)), default=None)
        if longest is not None:
            with self._refusing(longest, "this file system or user cannot make that symbolic link"):
                self._scratch.make_link(b"link", manifest.target(longest))

    def _try_name(self, index: int) -> None:
        name = self._manifest.name(index)
        self._create(index)
        stored = self._scratch.names()
        self._clear()
        # A name that comes back in another case or Unicode form still leads to its file.
        if fold(name) not in map(fold, stored):
            raise self._context.refusal(index, "this file system would alter that name")

    def _try_together(self, group: list[int]) -> None:
        for index in group:
            check_running(self._context.stop)
            try:
                self._create(index)
            except FileExistsError:
                raise self._context.refusal(
                    index,
                    "this file system ignores case or Unicode form, and would merge it with a "
                    f"name such as '{show(self._manifest.name(group[0]))}'",
                ) from None
        self._clear()

    def _create(self, index: int) -> None:
        name = self._manifest.name(index)
        if os.name == "nt" and special_on_windows(name):  # Trying it could open a device.
            raise self._context.refusal(index, "Windows does not allow that name")
        with self._refusing(index, "this file system does not allow that name"):
            os.close(self._scratch.open(name, NEW_FILE))

    def _clear(self) -> None:
        for name in self._scratch.names():
            self._scratch.remove(name)

    @contextmanager
    def _refusing(self, index: int, why: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.EEXIST, *_DISK_ERRORS):
                raise
            if error.errno != errno.ENOENT:  # exfat-fuse says that of a forbidden character.
                why += f" ({cause(error)})"
            raise self._context.refusal(index, why) from error
        except ValueError as error:  # Windows takes only valid Unicode.
            raise self._context.refusal(index, why) from error


def _unlike_earlier(
    manifest: Manifest, entries: Iterable[int], stop: threading.Event
) -> Iterator[int]:
    """Entries whose name has a new character, a new ending or a new length, or is a DOS device."""
    characters: set[str] = set()
    edges: set[bytes] = set()
    most_bytes = most_units = 0
    for index in entries:
        check_running(stop)
        name = manifest.name(index)
        text = name.decode("utf-8", "surrogateescape")
        units = len(name) if name.isascii() else _utf16_units(text)
        # Punctuation that is fine inside a name may be dropped or refused at its end.
        edge = name[-1:] if name[-1] in b". " else reserved_stem(name)
        novel = edge not in edges or len(name) > most_bytes or units > most_units
        if novel or not characters.issuperset(text):
            characters.update(text)
            edges.add(edge)
            most_bytes, most_units = max(most_bytes, len(name)), max(most_units, units)
            yield index


def _utf16_units(text: str) -> int:
    """The length by which FAT, NTFS and HFS+ measure a name; HFS+ decomposes it first."""
    return len(unicodedata.normalize("NFD", text).encode("utf-16-le", "replace")) // 2


def _similar_names(
    manifest: Manifest, entries: Iterable[int], stop: threading.Event
) -> Iterable[list[int]]:
    """Groups of siblings that some file system would take for one name."""
    first_seen: dict[int, int] = {}
    groups: dict[int, list[int]] = {}
    for index in entries:
        check_running(stop)
        key = hash((manifest.parents[index], likeness(manifest.name(index))))
        if (first := first_seen.setdefault(key, index)) != index:
            groups.setdefault(first, [first]).append(index)
    return groups.values()
