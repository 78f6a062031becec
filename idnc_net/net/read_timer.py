"""Decides when to read a socket: waking up costs far more than reading a datagram."""

import math

from idnc_net.records import dataclass

_TARGET, _FEWEST = 400, 24
"""Datagrams that a wake-up should find, and those that it waits for even if none is expected."""
_TICK = 0.001
"""The event loop's shortest sleep."""
_MEMORY = 0.01
"""Seconds over which the rate is averaged."""
_GIGABIT = 85_000.0
"""Datagrams a second that are assumed possible until traffic shows otherwise."""
_LATE = 0.003
"""Oversleeping by this much means waiting for a CPU."""
_OVERLOAD_SECONDS = 2.0
_CHARGE = 2304
"""Bytes of socket buffer that Linux charges for a full datagram."""


@dataclass(frozen=True)
class ReadDelays:
    """How much delay a port accepts in order to save CPU time."""

    busy: float
    """Datagrams a second below which each is read as it comes."""
    longest: float
    """The longest sleep, in seconds, on a host with CPU time to spare."""
    stretch: float = 1.0
    """How many times longer sleeps may grow on a host without, as with dozens of receivers."""
    overloaded: float = 0.0
    """The shortest sleep on such a host, even in light traffic. Waking for every datagram would
    then cost more delay than it saves."""


BULK = ReadDelays(busy=1_000, longest=0.02, stretch=8.0)
EAGER = ReadDelays(busy=4_000, longest=_TICK, overloaded=0.006)
RELAYED = ReadDelays(busy=1_000, longest=0.005)
FEEDBACK = ReadDelays(busy=20_000, longest=_TICK)


class ReadTimer:
    """Follows the rate of arrivals. Call `pause` after each read to learn how long to sleep."""

    def __init__(self, delays: ReadDelays, buffer_bytes: int) -> None:
        self._delays = delays
        # The rest of the buffer is for the time that the process waits for a CPU.
        self._room = buffer_bytes / _CHARGE / 4
        self._rate = 0.0
        self._peak = _GIGABIT
        self._last = -math.inf
        self._stretch = 1.0
        self._lateness = 0.0
        self._overloaded_until = -math.inf
        self._slept: float | None = None

    def pause(
        self, datagrams: int, now: float, waited: float = 0.0, expected: float = math.inf
    ) -> float | None:
        """Seconds until the next read, or None to read as soon as something arrives.

        `waited` is how long the oldest of these datagrams lay in the socket. The sleep ends by
        the time that `expected` more have come.
        """
        elapsed = max(now - self._last, 1e-6)
        self._last = now
        sample = datagrams / elapsed
        slept, self._slept = self._slept, None
        if slept is not None:
            self._stretch *= 1.5 if elapsed - slept > _LATE else 0.99
        elif waited > _LATE:
            self._stretch *= 1.5
        self._stretch = max(1.0, min(self._stretch, self._delays.stretch))
        if slept is not None and sample < self._delays.busy:
            self._rate = sample
        else:
            self._rate += (sample - self._rate) * -math.expm1(-elapsed / _MEMORY)
        least = self._least_pause(waited - (slept or 0.0), now) if datagrams else 0.0
        if self._rate < self._delays.busy and not least:
            return None
        self._peak = max(0.95 * self._peak, self._rate, datagrams / max(elapsed, _TICK))
        safe = self._room / self._peak
        if safe < _TICK:
            return None
        pause = min(self._delays.longest, _TARGET / self._rate)
        if slept is not None:  # A lone burst, such as a last round of repairs, must not wait long.
            pause *= self._stretch
        pause = min(pause, max(expected, _FEWEST) / self._rate)
        self._slept = max(_TICK, min(max(pause, least), safe))
        return self._slept

    def _least_pause(self, late: float, now: float) -> float:
        # Capped, so that one long stall is not taken for an overloaded host.
        self._lateness += (min(late, 3 * _LATE) - self._lateness) / 4
        if self._lateness > _LATE:
            self._overloaded_until = now + _OVERLOAD_SECONDS
        return self._delays.overloaded if now < self._overloaded_until else 0.0
