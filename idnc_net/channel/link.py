"""The settings of an emulated link."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from idnc_net.errors import InputError
from idnc_net.records import dataclass
from idnc_net.units import parse_probability, parse_rate, parse_time

if TYPE_CHECKING:
    from idnc_net.channel.loss import LossModel

_SETTINGS: dict[str, Callable[[str], float]] = {
    "delay": parse_time,
    "jitter": parse_time,
    "duplicate": parse_probability,
    "corrupt": parse_probability,
    "rate": parse_rate,
    "feedback-loss": parse_probability,
}


@dataclass(frozen=True, kw_only=True)
class Link:
    """What happens to datagrams on their way to one receiver."""

    loss: str | float = 0
    """A probability, `burst:LOSS:MEAN_LENGTH` or `trace:FILE[:LINE]`."""
    seed: int | None = None
    """None gives other losses on every run."""
    delay: float = 0.0
    """Seconds."""
    jitter: float = 0.0
    """Each datagram's delay differs by up to this many seconds either way, which reorders."""
    duplicate: float = 0.0
    corrupt: float = 0.0
    """The probability that one bit of a datagram is flipped."""
    rate: float | None = None
    """Bits a second on the wire, behind a queue that drops what does not fit."""
    feedback_loss: float = 0.0
    """The probability that a datagram from the receiver is lost."""

    def __post_init__(self) -> None:
        for name in ("duplicate", "corrupt", "feedback_loss"):
            _require(name, getattr(self, name), 0, 1, "a probability from 0 to 1")
        for name in ("delay", "jitter"):
            _require(name, getattr(self, name), 0, 3600, "from 0 to 3,600 seconds")
        if self.rate is not None:
            _require("rate", self.rate, 1, math.inf, "at least 1 bit a second")
        if self.seed is not None and not (isinstance(self.seed, int) and self.seed >= 0):
            raise InputError(f"the seed must be a whole number, 0 or more, not {self.seed!r}")
        if self.loss != 0:
            self.loss_model  # noqa: B018 - a bad loss is refused here and not on first use.

    @cached_property
    def loss_model(self) -> "LossModel":
        """`loss`, parsed."""
        from idnc_net.channel.loss import parse_loss  # Keeps numpy out of start-up.

        return parse_loss(self.loss)

    @classmethod
    def parse(cls, link: str = "", *, loss: str | float = 0, seed: int | None = None) -> "Link":
        """Read `delay=20ms,jitter=5ms,duplicate=1%,corrupt=0.1%,rate=10M,feedback-loss=5%`."""
        values: dict[str, float] = {}
        for item in filter(str.strip, link.split(",")):
            name, equals, text = item.partition("=")
            name = name.strip().lower().replace("_", "-")
            if name not in _SETTINGS or not equals:
                hint = "; loss has its own option, --loss" if name == "loss" else ""
                raise InputError(
                    f"{item.strip()!r} is not a link setting; write NAME=VALUE, "
                    f"where NAME is one of {', '.join(_SETTINGS)}{hint}"
                )
            if (field := name.replace("-", "_")) in values:
                raise InputError(f"the link's {name} is given twice")
            try:
                values[field] = _SETTINGS[name](text)
            except InputError as error:
                raise InputError(f"the link's {name}: {error}") from None
        return cls(loss=loss, seed=seed, **values)


def _require(name: str, value: object, low: float, high: float, what: str) -> None:
    if not (isinstance(value, int | float) and low <= value <= high):
        raise InputError(f"the link's {name} must be {what}, not {value!r}")
