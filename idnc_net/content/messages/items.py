"""What a subscriber reads, and the queue in which it waits for the reader."""

from collections import deque
from collections.abc import Callable
from io import BytesIO
from typing import Literal, NamedTuple

from idnc_net.records import dataclass

BACKLOG_BYTES = 4 * 2**20
"""With this much unread, publishers are held back."""
OVERHEAD = 128
"""What an entry in a queue or table is charged besides its bytes."""

GapReason = Literal["late", "expired", "lost"]
_new = object.__new__  # Calling a message's `__init__` would cost more than all else in making it.


@dataclass  # A frozen one takes four times as long to make.
class Message:
    """One message, exactly as it was published."""

    data: bytes
    sequence: int
    """Each publisher numbers its messages from 0."""
    publisher: str
    """Its name, safe to print. Names need not be unique."""
    stream: str
    """Unique to one run of one publisher: the `transfer` of its events."""


@dataclass(frozen=True)
class Gap:
    """The messages `range(start, end)` of one stream will never be delivered."""

    start: int
    end: int
    reason: GapReason
    """`late`: published before we joined. `expired`: past their deadline. `lost`: the stream
    broke off before they were repaired."""
    publisher: str
    stream: str


class PackedMessages(NamedTuple):
    """Consecutive whole messages, kept packed so that tiny ones take little memory."""

    sequence: int
    lengths: tuple[int, ...]
    data: bytes
    publisher: str
    stream: str

    @property
    def cost(self) -> int:
        return OVERHEAD + 2 * len(self.lengths) + len(self.data)

    def messages(self) -> list[Message]:
        sequence, lengths, data, publisher, stream = self
        read, messages = BytesIO(data).read, []
        for length in lengths:
            message = _new(Message)
            message.data = read(length)
            message.sequence = sequence
            message.publisher = publisher
            message.stream = stream
            messages.append(message)
            sequence += 1
        return messages


class Mailbox:
    """One subscriber's unread messages and gaps. Its taps `put`, and its reader `take`s.

    It stays bounded because the taps hold their publishers back while it is `congested`.
    """

    def __init__(self, on_put: Callable[[], None] = lambda: None) -> None:
        self.cost = 0
        self.count = 0
        """Messages and gaps."""
        self._on_put = on_put
        self._entries: deque[PackedMessages | Gap] = deque()

    @property
    def congested(self) -> bool:
        return self.cost >= BACKLOG_BYTES

    def put(self, entry: PackedMessages | Gap) -> None:
        self._entries.append(entry)
        if isinstance(entry, Gap):
            self.cost += OVERHEAD
            self.count += 1
        else:
            self.cost += entry.cost
            self.count += len(entry.lengths)
        self._on_put()

    def take(self) -> list[Message] | list[Gap]:
        """The next gap, or the next few messages. There must be some."""
        entry = self._entries.popleft()
        taken = [entry] if isinstance(entry, Gap) else entry.messages()
        self.cost -= OVERHEAD if isinstance(entry, Gap) else entry.cost
        self.count -= len(taken)
        return taken
