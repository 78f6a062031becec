"""Where one message ends and the next begins on stdin and stdout."""

from collections.abc import Iterator
from typing import Annotated, Literal

from idnc_net.errors import InputError
from idnc_net.flags import Flag
from idnc_net.protocol.limits import MAX_MESSAGE_BYTES

Framing = Annotated[
    Literal["lines", "length"],
    Flag("Each message is a line, or any bytes that follow their length as 4 bytes, big-endian."),
]
_PREFIX = 4


def framed(message: bytes, framing: str) -> bytes:
    """The message as it is written to stdout."""
    if framing == "lines":
        return message + b"\n"
    return len(message).to_bytes(_PREFIX, "big") + message


class Splitter:
    """Cuts input into messages. It holds at most one unfinished message."""

    def __init__(self, framing: str) -> None:
        self._lines = framing == "lines"
        self._buffer = bytearray()
        self._count = 0

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        """The messages that `chunk` completes. An empty chunk is the end of the input."""
        return self._feed_lines(chunk) if self._lines else self._feed_counted(chunk)

    def _feed_lines(self, chunk: bytes) -> Iterator[bytes]:
        *lines, rest = chunk.split(b"\n")
        if lines or (self._buffer and not chunk):
            lines[:1] = [b"".join([self._buffer, *lines[:1]])]
            self._buffer.clear()
        self._buffer += rest
        for line in lines:
            self._check_line(len(line))
            self._count += 1
            yield line
        self._check_line(len(self._buffer))

    def _check_line(self, size: int) -> None:
        if size > MAX_MESSAGE_BYTES:
            raise InputError(
                f"line {self._count + 1:,} of the input is longer than the limit of "
                f"{MAX_MESSAGE_BYTES:,} bytes; `idnc send -` takes a stream of any size"
            )

    def _feed_counted(self, chunk: bytes) -> Iterator[bytes]:
        buffer = self._buffer
        buffer += chunk
        while len(buffer) >= _PREFIX:
            size = int.from_bytes(buffer[:_PREFIX], "big")
            if size > MAX_MESSAGE_BYTES:
                raise InputError(
                    f"message {self._count + 1:,} of the input claims {size:,} bytes; the limit is "
                    f"{MAX_MESSAGE_BYTES:,}. Each must follow its length as 4 bytes, big-endian."
                )
            if len(buffer) < _PREFIX + size:
                break
            message = bytes(buffer[_PREFIX : _PREFIX + size])
            del buffer[: _PREFIX + size]
            self._count += 1
            yield message
        if buffer and not chunk:
            raise InputError(f"the input ends in the middle of message {self._count + 1:,}")
