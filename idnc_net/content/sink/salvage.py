"""Lets a transfer resume from an interrupted one whose list of files was different.

A stage keeps its manifest, so that a later transfer can take over the files that have the same
path and size. Like all that is staged, they count only once the sender's digests confirm them.
"""

import os
from contextlib import suppress

from idnc_net.content.fs.directory import NEW_FILE, Directory
from idnc_net.content.fs.files import write_all
from idnc_net.content.manifest import Manifest, ManifestError, pair_up
from idnc_net.content.sink import resume, staging
from idnc_net.content.sink.staging import Stage, staged_name
from idnc_net.protocol.limits import MAX_MANIFEST_BYTES
from idnc_net.protocol.spans import Spans

FILE = b"manifest"
WORTHWHILE_BYTES = 2**20
"""Less than this is sent again sooner than it is searched for."""
_STAGES_SEARCHED = 4
_SIZE_BYTES = 8


def save_manifest(stage: Stage, manifest: bytes, size: int) -> None:
    """Store the manifest in the stage, so that a different transfer can take over its files."""
    with suppress(OSError):
        stage.directory.remove(FILE)
        with stage.directory.opened(FILE, NEW_FILE) as descriptor:
            write_all(descriptor, size.to_bytes(_SIZE_BYTES, "little") + manifest)


def take_over_files(stage: Stage, manifest: Manifest, journal: resume.Journal) -> None:
    """Move the manifest's files out of the latest idle stages. One that is left empty goes."""
    ours = {stage.name, *stage.duplicates()}
    others = [name for name in staging.latest_first(stage.root) if name not in ours]
    for name in others[:_STAGES_SEARCHED]:
        with suppress(OSError, ManifestError):
            other, keep = Stage(stage.root, name), True
            try:
                for span in _move_files(other.directory, stage.directory, manifest):
                    journal.add(*span)
                keep = any(left.isdigit() for left in other.directory.names())
            finally:
                other.release(keep=keep)


def _move_files(source: Directory, into: Directory, new: Manifest) -> Spans:
    """Returns the bytes of the new stream that the moved files hold."""
    with source.opened(FILE) as descriptor:
        length = min(os.fstat(descriptor).st_size, _SIZE_BYTES + MAX_MANIFEST_BYTES)
        data = os.read(descriptor, length)
    old = Manifest.decode(data[_SIZE_BYTES:], int.from_bytes(data[:_SIZE_BYTES], "little"))
    held, moved = resume.load(source, old.offsets[-1]), Spans()
    for _, before, after in pair_up(old, new):
        if before is None or after is None or old.sizes[before] != new.sizes[after]:
            continue
        spans = held.within(old.offsets[before], old.offsets[before + 1])
        if spans and into.status(staged_name(after)) is None:
            with suppress(FileNotFoundError):  # An earlier transfer took it.
                source.move(staged_name(before), into, staged_name(after))
                shift = new.offsets[after] - old.offsets[before]
                for start, end in spans:
                    moved.add(start + shift, end + shift)
    return moved
