"""Tells whether the destination's path still leads to the disk that the user chose."""

import os
from contextlib import ExitStack, suppress

from idnc_net.content.fs.directory import Directory
from idnc_net.content.fs.mounts import MountTable, identity_of
from idnc_net.content.fs.names import cause, show
from idnc_net.errors import TransferError


class Location:
    """A directory's path, and the file system that held it when the receiver started.

    Device and inode numbers are no part of that: a disk can come back under another number, and
    the user may make the directory anew.
    """

    def __init__(self, path: bytes) -> None:
        """Make the directory if need be. It is never made again after this."""
        self.path = path
        _make_durably(path)
        with Directory.at(path) as root:
            self._mount_point, self._file_system = self._identify(root)

    def open(self) -> Directory:
        """Raises TransferError if the directory is gone, or on another file system than it was."""
        with ExitStack() as on_failure:
            try:
                root = on_failure.enter_context(Directory.at(self.path))
                mount_point, file_system = self._identify(root)
            except OSError as error:
                why = f"{cause(error)}. Mount its disk, or make the directory again"
                raise self._changed(why) from error
            if (mount_point, file_system) != (self._mount_point, self._file_system):
                raise self._changed(
                    f"it is no longer on the disk that was mounted at {show(self._mount_point)}. "
                    "Put that back, or restart the receiver to use what is there now"
                )
            on_failure.pop_all()
        return root

    def confirm(self, opened: os.stat_result) -> None:
        """Raise TransferError unless the path still leads to the directory that a transfer has."""
        with suppress(OSError):
            if os.path.samestat(os.stat(self.path), opened):
                return
        raise self._changed("it was unmounted, moved or removed during the transfer")

    def _identify(self, root: Directory) -> tuple[bytes, tuple[int, int]]:
        root.own_status()  # Without `dir_fd`, this is what shows that it exists.
        mount_point = MountTable().point_of(os.path.realpath(self.path))
        return mount_point, identity_of(root.descriptor, mount_point)

    def _changed(self, why: str) -> TransferError:
        return TransferError(f"{show(self.path)} is not what it was: {why}")


def _make_durably(path: bytes) -> None:
    """A power cut must not take a new directory, and with it all that was received there."""
    parents, missing = [], path
    while not os.path.lexists(missing) and (above := os.path.dirname(missing)) != missing:
        parents.append(missing := above)
    with suppress(FileExistsError):  # Opening it gives the better message.
        os.makedirs(path)
    for parent in parents:
        with suppress(PermissionError), Directory.at(parent) as directory:
            directory.sync()
