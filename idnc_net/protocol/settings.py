"""What a caller decides about a sender or a station, checked once."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from idnc_net.coding.encoder import Encoder
from idnc_net.datagrams import MAX_DATAGRAM, Address
from idnc_net.errors import InputError
from idnc_net.protocol import limits
from idnc_net.protocol.wire import codec

Feedback = Literal["round", "slot"]
Slow = Literal["catch-up", "wait", "drop"]
MIN_RATE = 32_000


@dataclass(frozen=True, slots=True, kw_only=True)
class Endpoint:
    """What both ends know of their place on the network."""

    name: str
    key: bytes | None = None
    datagram: int = MAX_DATAGRAM
    """The largest that the interface carries."""
    ipv6: bool = False
    group_port: int = 0
    """Only for messages that name the ports to open."""

    def __post_init__(self) -> None:
        if self.datagram < codec.MIN_DATAGRAM:
            raise InputError("the interface's MTU is too small: idnc needs 1280 or more")


@dataclass(frozen=True, slots=True, kw_only=True)
class SenderSettings:
    encoder: Encoder
    feedback: Feedback = "round"
    window: int | None = None
    receivers: int | None = None
    wait: float = 30.0
    rate: float | None = None
    slow: Slow = "catch-up"
    timeout: float = 30.0
    standing: bool = False
    """Start at once and never finish: serve whoever appears."""

    def __post_init__(self) -> None:
        _check_choice("feedback", self.feedback, get_args(Feedback))
        _check_choice("slow", self.slow, get_args(Slow))
        most = min(self.encoder.max_window, limits.MAX_WINDOW)
        if self.window is not None and not 1 <= self.window <= most:
            raise InputError(
                f"window must be from 1 to {most} for {self.encoder.name}, not {self.window}"
            )
        if self.receivers is not None and not 0 <= self.receivers <= limits.MAX_RECEIVERS:
            raise InputError(
                f"receivers must be at most {limits.MAX_RECEIVERS} and not negative, "
                f"not {self.receivers}"
            )
        if self.rate is not None and not MIN_RATE <= self.rate < math.inf:
            raise InputError(f"rate must be at least {MIN_RATE // 1000}k bits a second")
        if not self.wait >= 0:
            raise InputError(f"wait must not be negative, not {self.wait}")
        check_duration("timeout", self.timeout)

    def slow_policy(self, *, rewindable: bool) -> Slow:
        """Nobody can catch up on what cannot be read again."""
        return "wait" if self.slow == "catch-up" and not rewindable else self.slow

    def window_within(self, most: int) -> int:
        """The chosen window, or the encoder's own but at most `most`."""
        if self.feedback == "slot":
            most = min(most, 64)  # Each repair costs a round trip and a report from everyone.
        return self.window or min(self.encoder.default_window, most)


@dataclass(frozen=True, slots=True, kw_only=True)
class StationSettings:
    timeout: float = 30.0
    once: bool = False
    place: bytes = b""
    """Stands for the destination, so that a sender knows a restarted receiver."""
    sender: Address | None = None
    """Whom to ask for everything by unicast."""

    def __post_init__(self) -> None:
        check_duration("timeout", self.timeout)


def check_duration(name: str, seconds: float) -> None:
    if not 0 < seconds < math.inf:
        raise InputError(f"{name} must be more than 0 seconds, not {seconds}")


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
