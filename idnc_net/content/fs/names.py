"""What a file's name may be, and how it is shown."""

import os
import re
import unicodedata

from idnc_net.text import printable

STAGING = b".idnc"
"""The directory, at the top of a destination, that holds unfinished work."""

_DOS_DEVICE = re.compile(rb"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)\d) *(\.|\Z)", re.I)
_WINDOWS_SPECIAL = re.compile(rb'[\x00-\x1f\\:*?"<>|]|[. ]\Z')


def show(path: bytes | str | os.PathLike[str]) -> str:
    """Return a path for a message. A long one loses its middle, so that the cause still fits."""
    text = os.fsdecode(path)
    return printable(text if len(text) <= 160 else f"{text[:60]}...{text[-97:]}")


def cause(error: OSError) -> str:
    return error.strerror or printable(str(error))


def fold(name: bytes) -> str:
    """The same text for names that a file system which ignores case takes as one."""
    return unicodedata.normalize("NFD", name.decode("utf-8", "surrogateescape")).casefold()


def likeness(name: bytes) -> str:
    """The same text for all names that any common file system takes as one, and for a few more."""
    if name.isascii():
        return name.decode().lower().rstrip(". ")
    # FAT and NTFS compare in upper case, where a dotless i meets the plain one.
    return _visible(unicodedata.normalize("NFKD", fold(name).upper()).casefold())


def means_staging(name: bytes) -> bool:
    """Whether any common file system would take this name for the staging directory."""
    return _visible(fold(name)) == ".idnc"


def _visible(text: str) -> str:
    """HFS+ skips format characters; FAT and NTFS drop dots and spaces at the end."""
    return "".join(c for c in text if c.isascii() or unicodedata.category(c) != "Cf").rstrip(". ")


def reserved_stem(name: bytes) -> bytes:
    """The DOS device, such as "nul", that Windows would read into this name; mostly empty."""
    return found[1].lower() if (found := _DOS_DEVICE.match(name)) else b""


def special_on_windows(name: bytes) -> bool:
    """Whether Windows would read a separator, a drive, a stream or a device into this name."""
    return _WINDOWS_SPECIAL.search(name) is not None or bool(reserved_stem(name))
