"""What the two data paths share: the socket's lifetime, the send queue and error reports."""

import asyncio
import contextlib
import errno
import logging
import math
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any

from idnc_net.datagrams import SUBNET, THIS_HOST, Address, Batch, Rows, Transmit
from idnc_net.errors import NetworkError
from idnc_net.net.group_socket import GroupSocket
from idnc_net.net.port import Handlers
from idnc_net.net.reply_sources import Ancillary, ReplySources
from idnc_net.net.system.interfaces import Interface

log = logging.getLogger(__name__)
_POLL_INTERVAL = 0.005
MAX_QUEUED = 16_384
"""Datagrams that wait for a full socket. Only a caller that ignores `blocked` gets there."""
LINGER = 0.25
"""Seconds that `close` waits for the queue to empty."""
_TROUBLE_INTERVAL = 1.0
_READS_PER_DRAIN = 32
_BAD_SOURCE = (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL)


class Readiness:
    """Watches one direction of a socket. The callback must cope with a socket that is not ready.

    The default event loop of Windows cannot watch a socket, so there a short timer stands in.
    """

    def __init__(self, descriptor: int, callback: Callable[[], None], *, writing: bool) -> None:
        self._loop = loop = asyncio.get_running_loop()
        self._descriptor = descriptor
        self._callback = callback
        self._remove = loop.remove_writer if writing else loop.remove_reader
        self._timer: asyncio.TimerHandle | None = None
        try:
            (loop.add_writer if writing else loop.add_reader)(descriptor, callback)
        except NotImplementedError:
            self._timer = loop.call_later(_POLL_INTERVAL, self._poll)

    def stop(self) -> None:
        """Call this before the socket is closed."""
        if self._timer is None:
            self._remove(self._descriptor)
        else:
            self._timer.cancel()

    def expect_more(self) -> None:
        """The callback left work undone, which should not wait for the timer."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = self._loop.call_later(0, self._poll)

    def _poll(self) -> None:
        self._timer = self._loop.call_later(_POLL_INTERVAL, self._poll)
        self._callback()


class SocketPort(ABC):
    """A Port on a real socket. Subclasses read, and may send several datagrams a call."""

    def __init__(self, udp: GroupSocket, handlers: Handlers, sources: ReplySources) -> None:
        self.closing = False
        self._loop = asyncio.get_running_loop()
        self._udp = udp
        self._handlers = handlers
        self._sources = sources
        self._queue: deque[tuple[Rows, Address | None]] = deque()
        self._queued = 0
        self._writer: Readiness | None = None
        self._flushed: asyncio.Event | None = None
        self._delivering = False
        self._quiet_until = -math.inf
        self._drops_lock = threading.Lock()  # Statistics may be read from any thread.
        self._dropped_datagrams = self._dropped_messages = 0
        self._datagrams_per_message = 1.0
        self._start_reading()
        self._has_socket = True

    @property
    def number(self) -> int:
        return self._udp.number

    @property
    def blocked(self) -> bool:
        return bool(self._queue)

    @property
    def drops(self) -> int:
        """The kernel counts merged datagrams as one, so this goes by the size of recent merges."""
        with self._drops_lock:
            if (new := self._udp.drops - self._dropped_messages) > 0:
                self._dropped_messages += new
                self._dropped_datagrams += round(new * self._datagrams_per_message)
            return self._dropped_datagrams

    def send(self, transmit: Transmit) -> None:
        if self.closing or not self._has_socket or not len(transmit.rows):
            return
        if refusal := self._udp.refusal(transmit.to):
            self._trouble(refusal)
        elif self._queued >= MAX_QUEUED:
            self._trouble("the interface is not sending; datagrams are being dropped")
        else:
            self._queue.append((transmit.rows, transmit.to))
            self._queued += len(transmit.rows)
            if self._writer is None and not self._flush():
                self._writer = Readiness(self._udp.socket.fileno(), self._resume, writing=True)

    def drain(self) -> None:
        for _ in range(_READS_PER_DRAIN):
            if self.closing or self._delivering or not self._has_socket or not self._read():
                return

    def rejoin(self) -> None:
        if self._has_socket and (failure := self._udp.rejoin()):
            self._trouble(failure)

    def move(self, interface: Interface) -> None:
        """Go on with `interface` under the same port number, on a new socket if need be.

        After a NetworkError the port drops what it is given, until a later move succeeds.
        """
        if self._has_socket and self._udp.adopt(interface):
            return
        if self._queue:
            self._loop.call_soon(self._tell_writable)
        self._release_socket()
        udp = self._udp.successor(interface)
        with self._drops_lock:
            self._udp, self._dropped_messages = udp, 0
        try:
            self._start_reading()
        except OSError as error:
            udp.socket.close()
            raise NetworkError(f"cannot read from UDP port {self.number}: {error}") from None
        self._has_socket = True

    async def close(self) -> None:
        if self.closing:
            return
        self.closing = True
        try:
            if self._queue:
                self._stop_reading()
                self._flushed = asyncio.Event()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(LINGER):
                        await self._flushed.wait()
        finally:
            self._release_socket()

    @abstractmethod
    def _start_reading(self) -> None:
        """Begin to read from `self._udp`, which is new."""

    @abstractmethod
    def _stop_reading(self) -> None:
        """Leave no timer or watch. It may be called twice."""

    @abstractmethod
    def _read(self) -> bool:
        """Read one batch and `_deliver` it. Returns whether more may be waiting."""

    def _per_call(self, rows: Rows) -> int:
        """How many of the rows `_send_some` tries to send."""
        return 1

    def _send_some(self, rows: Rows, to: tuple[Any, ...], ancillary: list[Ancillary]) -> int:
        """Send the first rows, and return how many. Raises OSError."""
        if ancillary:
            self._udp.socket.sendmsg([rows[0].data], ancillary, 0, to)
        else:
            self._udp.socket.sendto(rows[0].data, to)
        return 1

    def _send_nearby(self, rows: Rows, to: Address) -> int:
        """Most networks need none of these datagrams, so a firewall's refusal is no trouble."""
        try:
            self._udp.send_nearby(rows[0].tobytes(), to)
        except BlockingIOError:
            raise
        except OSError as error:
            log.debug("cannot send to %s: %s", to[0], error)
        return 1

    def _deliver(self, batch: Batch) -> None:
        self._delivering = True
        try:
            self._handlers.batch(batch)
        finally:
            self._delivering = False

    def _release_socket(self) -> None:
        self._has_socket = False
        self._stop_reading()
        self._stop_writing()
        self._queue.clear()
        self._queued = 0
        self._udp.socket.close()

    def _stop_writing(self) -> None:
        if self._writer is not None:
            self._writer.stop()
            self._writer = None

    def _resume(self) -> None:
        if self._flush():
            self._stop_writing()
            if self._flushed:
                self._flushed.set()
            self._tell_writable()

    def _tell_writable(self) -> None:
        if not (self.closing or self._queue):
            self._handlers.writable()

    def _flush(self) -> bool:
        """Send from the queue; False if the socket filled up first."""
        udp, index = self._udp, self._udp.index
        while self._queue:
            rows, to = self._queue[0]
            source = [] if to is None or udp.fixed_source else self._sources.ancillary(to, index)
            try:
                if to in (SUBNET, THIS_HOST):
                    sent = self._send_nearby(rows, to)
                else:
                    sent = self._send_some(rows, udp.destination(to), source)
            except BlockingIOError:
                return False
            except OSError as error:
                if to and source and error.errno in _BAD_SOURCE:  # It may be ours no longer.
                    self._sources.forget(to)
                    continue
                self._trouble(udp.explain(error, to))
                # A firewall may drop at random; other errors would hit the rest as well.
                sent = self._per_call(rows) if error.errno == errno.EPERM else len(rows)
            self._queued -= sent
            if sent == len(rows):
                self._queue.popleft()
            else:
                self._queue[0] = rows[sent:], to
        return True

    def _trouble_reading(self, error: OSError) -> None:
        self._trouble(f"cannot read from UDP port {self.number}: {error.strerror or error}")

    def _trouble(self, message: str) -> None:
        now = self._loop.time()
        if now >= self._quiet_until:
            self._quiet_until = now + _TROUBLE_INTERVAL
            self._loop.call_soon(self._tell, message)

    def _tell(self, message: str) -> None:
        if not self.closing:
            self._handlers.trouble(message)
