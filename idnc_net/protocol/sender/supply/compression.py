"""Chooses the zstd level of each window, so that compressing never keeps the link waiting."""

import time
from collections.abc import Sequence

from idnc_net.protocol.bundle import Bundle, Part
from idnc_net.protocol.options import Compress

_USUAL, _FASTEST = 3, 1
_FIRST_GUESS = {_USUAL: 120e6, _FASTEST: 240e6}
"""Bytes a second on one slow core, until they have been measured."""
_MARGIN = 2.0
"""Reading and hashing take time too, and the rate lags behind a link that is seldom full."""
_ENOUGH = 2**18
"""Fewer bytes than this say little about speed."""
_RETRY_EVERY = 32


class Compression:
    """Ask `level` on the event loop, and call `bundle` inside a job, which measures the speed."""

    def __init__(self, setting: Compress) -> None:
        self._setting = setting
        self._speeds = dict(_FIRST_GUESS)
        self._ratio = 1.0
        self._skipped = 0

    def level(self, rate: float, *, rebuilt: bool = False) -> int:
        """The level for a link that takes `rate` bits a second. 0 leaves out only zeros.

        Frames that are `rebuilt` by the receivers that hold them cost all of those time as well.
        """
        if self._setting != "auto":
            return 0 if self._setting == "off" else self._setting
        link = _MARGIN * rate / 8
        if self._speeds[_USUAL] >= link * self._ratio and not rebuilt:
            return _USUAL  # It can keep the link full of compressed bytes.
        if self._speeds[_FASTEST] >= link:
            return _FASTEST
        self._skipped += 1  # Now and then, see whether the data has become easier.
        return 0 if self._skipped % _RETRY_EVERY else _FASTEST

    def bundle(self, parts: Sequence[Part], level: int) -> Bundle:
        began = time.perf_counter()
        bundle = Bundle(parts, level, cautious=self._setting == "auto")
        seconds = time.perf_counter() - began
        if level in self._speeds and bundle.tried >= _ENOUGH and seconds > 0:
            self._speeds[level] = (self._speeds[level] + bundle.tried / seconds) / 2
            self._ratio = (self._ratio + bundle.tried / bundle.tried_result) / 2
        return bundle
