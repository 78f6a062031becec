"""Lets a transfer resume from an interrupted one whose list of files was different.

A stage keeps its manifest, so that a later transfer can take over the files that have the same
path and size. Like all that is staged, they count only once the sender's digests confirm them.
"""

import os
from collections.abc import Iterator
from contextlib import suppress

from idnc_net.content.fs.directory import NEW_FILE, Directory
from idnc_net.content.fs.files import write_all
from idnc_net.content.manifest import Manifest, ManifestError
from idnc_net.content.sink import resume, staging
from idnc_net.content.sink.staging import Stage, staged_name
from idnc_net.content.spans import ByteSpans
from idnc_net.protocol.limits import MAX_MANIFEST_BYTES

FILE = b"manifest"
WORTHWHILE_BYTES = 2**20
"""Less than this is sent again sooner than it is searched for."""
_STAGES_SEARCHED = 4
_SIZE_BYTES = 8


def label(stage: Stage, manifest: bytes, size: int) -> None:
    """Say what the stage's files are. Without this they can only be resumed as a whole."""
    with suppress(OSError):
        stage.directory.remove(FILE)
        with stage.directory.opened(FILE, NEW_FILE) as descriptor:
            write_all(descriptor, size.to_bytes(_SIZE_BYTES, "little") + manifest)


def adopt(root: Directory, stage: Stage, manifest: Manifest, journal: resume.Journal) -> None:
    """Move the manifest's files out of the latest idle stages. One that is left empty goes."""
    ours = {stage.name, *stage.twins()}
    others = [name for name in staging.latest_first(root) if name not in ours]
    for name in others[:_STAGES_SEARCHED]:
        with suppress(OSError, ManifestError):
            other, keep = staging.take(root, name), True
            try:
                for span in _move_files(other.directory, stage.directory, manifest):
                    journal.add(*span)
                keep = any(left.isdigit() for left in other.directory.names())
            finally:
                other.release(keep=keep)


def _move_files(source: Directory, target: Directory, new: Manifest) -> ByteSpans:
    """Returns the bytes of the new stream that the moved files hold."""
    with source.opened(FILE) as descriptor:
        length = min(os.fstat(descriptor).st_size, _SIZE_BYTES + MAX_MANIFEST_BYTES)
        data = os.read(descriptor, length)
    old = Manifest.decode(data[_SIZE_BYTES:], int.from_bytes(data[:_SIZE_BYTES], "little"))
    held, moved = resume.load(source, old.offsets[-1]), ByteSpans()
    for before, after in _same_files(old, new):
        spans = held.within(old.offsets[before], old.offsets[before + 1])
        if spans and target.status(staged_name(after)) is None:
            with suppress(FileNotFoundError):  # An earlier transfer took it.
                source.move(staged_name(before), target, staged_name(after))
                shift = new.offsets[after] - old.offsets[before]
                for start, end in spans:
                    moved.add(start + shift, end + shift)
    return moved


def _same_files(old: Manifest, new: Manifest) -> Iterator[tuple[int, int]]:
    """Both list their paths in ascending order, so one pass over each finds those in common."""
    candidates = _files(new)
    path, after = next(candidates, (None, 0))
    for wanted, before in _files(old):
        while path is not None and path < wanted:
            path, after = next(candidates, (None, 0))
        if path is None:
            return
        if path == wanted and new.sizes[after] == old.sizes[before]:
            yield before, after


def _files(manifest: Manifest) -> Iterator[tuple[list[bytes], int]]:
    for index, size in enumerate(manifest.sizes):
        if size:
            yield manifest.path(index).split(b"/"), index
