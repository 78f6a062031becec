"""What the protocol asks of the content that it carries.

Methods of `Source`, `Sink` and `Store` may block. The protocol calls them only inside jobs, which
run off the event loop, one at a time and in order. They report trouble by raising an `IdncError`
whose message a person can act on; it travels to the other end. `Feed` and `Tap` never block.
"""

from collections.abc import Sequence
from typing import Protocol

from blake3 import blake3

from idnc_net.protocol.deletions import Deletions
from idnc_net.protocol.events import Notice
from idnc_net.records import dataclass

Span = tuple[int, int]
"""A half-open range."""


class Source(Protocol):
    """A manifest and one byte stream."""

    @property
    def manifest(self) -> bytes:
        """Opaque to the protocol; not empty, and at most `limits.MAX_MANIFEST_BYTES`."""

    @property
    def size(self) -> int | None:
        """The stream's length; None for a pipe, which is read once and in order."""

    def read(self, offset: int, into: memoryview) -> int:
        """Fill `into` from the stream at `offset` and return the count.

        With a known size that is all of `into`. A pipe returns at least one byte, and what more
        comes without a pause; 0 is its end.
        """

    def interrupt(self) -> None:
        """Make a call that is under way end soon. Called from the event loop; does not block."""

    def close(self) -> None:
        """Release everything, once no call is under way."""


class FileSource(Source, Protocol):
    """A source of known size, which can be read again and in any order."""

    def read_and_digest(self, offset: int, into: memoryview) -> bytes:
        """Like `read`, but return the BLAKE3 hash. A source that has it anyway overrides this."""
        self.read(offset, into)
        return blake3(into).digest()

    def index(self, offset: int, scratch: memoryview) -> bytes:
        """The hashes of the blocks in as many bytes as `scratch` holds, for `Store.reuse`.

        It is opaque to the protocol, not empty, and no longer than `scratch`.
        """


class Store(Protocol):
    """What a sink can do besides, if it may be written in any order and keeps older data."""

    def worth_comparing(self, unit: int) -> Sequence[int]:
        """With the stream cut into units, those where local data may make an index pay."""

    def own_index(self, span: Span) -> bytes:
        """The index that the sender has for these bytes if our copy is the same; or nothing."""

    def reuse(self, span: Span, index: bytes) -> tuple[Sequence[Span], Sequence[Span]]:
        """Keep the local blocks that an untrusted index confirms. Returns them, and its zeros."""

    def search(self) -> Sequence[Span]:
        """After the last `reuse`: look elsewhere for the other blocks, and return those kept."""

    def write_zeros(self, span: Span) -> None:
        """Like `Sink.write` for verified zeros."""

    def set_aside(self, key: int, data: bytes) -> None:
        """Keep these bytes out of memory until `take_back`, if there is room for them."""

    def take_back(self, key: int) -> bytes:
        """What was set aside, or nothing."""


@dataclass(frozen=True)
class Holdings:
    """What a receiver has of the stream before any of it is sent, as sorted, disjoint spans."""

    settled: Sequence[Span] = ()
    """Bytes of files that are up to date. A window wholly inside them is never asked for."""
    staged: Sequence[Span] = ()
    """Bytes left by an interrupted run. They count once the sender's digests confirm them."""
    holes: Sequence[Span] = ()
    """Bytes that the manifest says are zero, and that need no `write`."""
    store: Store | None = None
    skipped: Sequence[Span] = ()
    """Bytes that the manifest says do not matter. They need no `write`, and are not verified."""
    older: Sequence[Span] = ()
    """Bytes that may be right already. They count as staged if the sender is too old to compare."""
    deletions: Deletions | None = None
    """Where a sink that deletes keeps count."""


class Sink(Protocol):
    """Where a manifest and its stream go."""

    @property
    def ordered(self) -> bool:
        """Whether `write` must be called in stream order. A pipe's stream always is."""

    @property
    def names(self) -> Sequence[str]:
        """After `commit`, the top-level names in the destination."""

    @property
    def changed_paths(self) -> Sequence[str]:
        """After `commit`, what is new or different there. "." stands for too many to list."""

    @property
    def assumed_bytes(self) -> int:
        """After `commit`, the bytes of files that were taken as up to date without comparing."""

    @property
    def notices(self) -> Sequence[Notice]:
        """What the operators of both ends must hear, after `commit` or after a failure."""

    def begin(self, manifest: bytes, size: int | None, *, dry_run: bool = False) -> Holdings:
        """Check the manifest, which is untrusted, against `size`, and make ready.

        In a dry run it and its store keep nothing, and `write` and `commit` are never called.
        """

    def recall(self, offset: int, into: memoryview) -> Sequence[Span]:
        """Copy held and staged bytes into `into`. Returns the spans of `into` that it filled."""

    def write(self, offset: int, data: memoryview) -> None:
        """Keep verified bytes. Every byte that it does not hold yet is written, staged or not."""

    def commit(self) -> None:
        """All is written: make it durable and give it its final names."""

    def interrupt(self) -> None:
        """Make a call that is under way end soon. Called from the event loop; does not block."""

    def close(self) -> None:
        """Release everything, keeping what a later run can resume from. Always the last call."""


@dataclass(frozen=True)
class Position:
    """A place between two packets of a message stream, by message number."""

    unfinished: int
    """The first message that does not lie wholly before this place."""
    unstarted: int
    """The first message with no part before it."""


class Feed(Protocol):
    """The messages that a publisher has not sent yet."""

    @property
    def oldest(self) -> float | None:
        """When the oldest waiting message was published; None if none waits."""

    @property
    def closed(self) -> bool:
        """No message will be added."""

    @property
    def position(self) -> Position:
        """Where the next packet begins."""

    @property
    def taken(self) -> int:
        """Bytes of messages that have been packed."""

    def take(self, count: int, packet_size: int, now: float) -> list[bytes]:
        """Pack waiting messages into at most `count` packets.

        Each packet makes sense alone, and with any number of zero bytes after it.
        """

    def expire(self, before: float) -> None:
        """Give up what was published before that time and still waits."""

    def confirm(self, below: int) -> None:
        """The messages below this number have reached every member or are given up."""


class Tap(Protocol):
    """Turns one publisher's packets back into messages."""

    @property
    def congested(self) -> bool:
        """The reader is behind. No window is acknowledged until this clears."""

    @property
    def crowded(self) -> bool:
        """So much waits for missing messages that only those should be taken."""

    @property
    def size(self) -> int:
        """Bytes of messages that have been delivered."""

    @property
    def missing(self) -> int:
        """Messages in gaps, apart from those that were published before it joined."""

    @property
    def delay(self) -> float:
        """The most by which a packet has lately come later than by the quickest path."""

    def begin(self, first: int) -> None:
        """The stream starts at this message; parts of earlier ones are to be ignored."""

    def deliver(self, packets: list[bytes]) -> None:
        """Take packets, each once, in any order. Raises PeerError if one makes no sense."""

    def settle(self, below: int) -> None:
        """Nothing more will come of the messages below this number: missing ones are a gap."""

    def close(self) -> None:
        """Nothing more will come at all. Always the last call."""
