"""Text from outside: read as editors save it, and made safe to show."""

import codecs
import os

from idnc_net.errors import InputError

_MARKS = (  # UTF-32 goes first: its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_file(path: str | os.PathLike[str], limit: int, what: str) -> bytes:
    """The first `limit` bytes of a file or pipe. An error calls the file `what`."""
    data = bytearray()
    try:
        with open(path, "rb") as file:
            while chunk := file.read(min(2**20, limit - len(data))):
                data += chunk
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {what} {printable(os.fspath(path))}: {cause}") from None
    return bytes(data)


def encoding_of(data: bytes) -> str:
    """The Unicode encoding of a file that is mostly ASCII, with or without a byte-order mark."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:256]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 8 * max(even, odd) > len(head):  # A stray zero byte is damage, not UTF-16.
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def unix_lines(text: str) -> str:
    """The text with every kind of line ending as a line feed."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str, limit: int = 400) -> str:
    """Escape whatever could drive a terminal or split a log line, and cut to `limit` characters."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else _escape(c) for c in text[: limit + 1])
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _escape(character: str) -> str:
    code = ord(character)
    if 0xDC80 <= code <= 0xDCFF:  # os.fsdecode's stand-in for a byte that is not UTF-8.
        return f"\\x{code - 0xDC00:02x}"
    return character.encode("unicode_escape").decode("ascii")
