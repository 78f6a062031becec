"""Calls back when a socket may be ready, on any event loop."""

import asyncio
from collections.abc import Callable

_POLL_INTERVAL = 0.005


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
