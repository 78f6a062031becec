"""What a protocol machine hands to whoever drives it: datagrams, events and jobs."""

from collections import deque
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from idnc_net.datagrams import Address, Batch, Rows, Transmit
from idnc_net.errors import IdncError
from idnc_net.protocol import limits
from idnc_net.protocol.events import Event, Notice
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.keyring import GroupKey
from idnc_net.protocol.wire.schema import ControlMessage
from idnc_net.records import dataclass

if TYPE_CHECKING:
    from idnc_net.protocol.wire.seal import Cipher, Direction

T = TypeVar("T")
_NOTICE_INTERVAL = 30.0
_MAX_QUEUED = 4 * limits.MAX_RECEIVERS


@dataclass(frozen=True)
class Job:
    """Work that may block. Jobs of one lane run one at a time, in order, off the event loop."""

    lane: Hashable
    work: Callable[[], Any]
    done: Callable[[Any], None]
    failed: Callable[[str], None]

    def run(self) -> Callable[[], None]:
        """Do the work. The result is to be called back where the machine lives."""
        try:
            value = self.work()
        except Exception as error:  # A plugged-in encoder may raise anything.
            reason = str(error) if isinstance(error, IdncError) else repr(error)
            return lambda: self.failed(reason)
        return lambda: self.done(value)


class Throttle:
    """Lets each key through once an interval, and at most `keys` of them in one."""

    def __init__(self, interval: float, keys: int = 32) -> None:
        self._interval = interval
        self._keys = keys
        self._passed: dict[Hashable, float] = {}

    def allows(self, key: Hashable, now: float) -> bool:
        while self._passed:
            oldest, when = next(iter(self._passed.items()))
            if now - when < self._interval:
                break
            del self._passed[oldest]
        if key in self._passed or len(self._passed) >= self._keys:
            return False
        self._passed[key] = now
        return True


class Outbox:
    """The driver empties `events` and `jobs` after every input."""

    def __init__(self, key: GroupKey | None, direction: "Direction") -> None:
        self.events: deque[Event] = deque()
        self.jobs: deque[Job] = deque()
        self.transmits: deque[Transmit] = deque(maxlen=_MAX_QUEUED)  # Overflow is only loss.
        self._notices = Throttle(_NOTICE_INTERVAL)
        self._cipher: Cipher | None = None
        if key is not None:
            from idnc_net.protocol.wire import seal

            self._cipher = seal.Cipher(key, direction)

    def seal(self, transfer: int, rows: Rows) -> Rows:
        return rows if self._cipher is None else self._cipher.seal(transfer, rows)

    def frame(self, transfer: int, message: ControlMessage) -> Rows:
        return self.seal(
            transfer, codec.as_rows(codec.control_datagram(transfer, message.encode()))
        )

    def send(self, transfer: int, message: ControlMessage, to: Address | None) -> None:
        self.transmits.append(Transmit(self.frame(transfer, message), to))

    def notice(self, code: str, message: str, now: float, *, about: Hashable = None) -> None:
        if self._notices.allows((code, about), now):
            self.events.append(Notice(code, message))

    def submit(
        self,
        lane: Hashable,
        work: Callable[[], T],
        done: Callable[[T], None],
        failed: Callable[[str], None],
    ) -> None:
        self.jobs.append(Job(lane, work, done, failed))


class Machine(Protocol):
    """A sender or a station. After any input call `advance`, then take every output."""

    @property
    def outbox(self) -> Outbox: ...

    @property
    def next_deadline(self) -> float:
        """When `advance` is due if nothing arrives; infinity if never."""

    @property
    def finished(self) -> bool: ...

    def handle_batch(self, batch: Batch, now: float) -> None: ...

    def handle_blocked(self, now: float) -> None:
        """The socket is full: `poll_transmit` will not be called until it has room."""

    def advance(self, now: float) -> None: ...

    def poll_transmit(self, now: float) -> Transmit | None: ...

    def cancel(self, reason: str, now: float) -> None:
        """Tell the peers, and finish as soon as outstanding jobs allow."""
