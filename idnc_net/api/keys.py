"""Group key files: one line, `idnc-key-1:` and 64 hexadecimal digits."""

import os
import re
from contextlib import suppress

from idnc_net.errors import InputError
from idnc_net.text import printable, read_file

_KEY_BYTES = 32
_MAX_FILE_BYTES = 4096
_LINE = re.compile(r"idnc-key-([0-9]{1,9}):(.*)", re.IGNORECASE | re.DOTALL)


def generate_key(path: str | os.PathLike[str]) -> None:
    """Write a new random key that only its owner can read. An existing file is never replaced."""
    shown = printable(os.fspath(path))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(
            f"{shown} exists already; remove it first or choose another name"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write the key to {shown}: {error.strerror}") from error
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(f"idnc-key-1:{os.urandom(_KEY_BYTES).hex()}\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        with suppress(OSError):
            os.unlink(path)
        raise InputError(f"cannot write the key to {shown}: {error.strerror}") from error


def read_key(path: str | os.PathLike[str]) -> bytes:
    """Read a key file, however an editor has saved it. No error shows any of its content."""
    shown = printable(os.fspath(path))
    data = read_file(path, _MAX_FILE_BYTES + 1, "the key file")
    match = _LINE.fullmatch(_significant(data)) if len(data) <= _MAX_FILE_BYTES else None
    if match is None:
        raise InputError(f"{shown} is not a key file; make one with 'idnc keygen FILE'")
    if int(match[1]) != 1:
        raise InputError(f"{shown} holds a key of version {match[1]}; upgrade idnc-net to use it")
    if not re.fullmatch(f"[0-9a-fA-F]{{{2 * _KEY_BYTES}}}", match[2]):
        raise InputError(
            f"the key in {shown} is damaged: it must be {2 * _KEY_BYTES} hexadecimal digits "
            "with nothing after them; copy the file again"
        )
    return bytes.fromhex(match[2])


def _significant(data: bytes) -> str:
    """The text without comment lines, white space, byte-order marks or an end-of-file mark."""
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data[2:]
    # A key is ASCII, so UTF-16 and UTF-32 of either byte order differ only by their zero bytes.
    text = data.replace(b"\0", b"").removeprefix(b"\xfe\xff").decode("utf-8", "replace")
    lines = re.sub("[\ufeff\u200b\x1a]", "", text).splitlines()
    return "".join("".join(line.split()) for line in lines if not line.lstrip().startswith("#"))
