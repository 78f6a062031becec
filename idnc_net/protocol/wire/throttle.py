"""Limits how often something is said."""

from collections.abc import Hashable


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
