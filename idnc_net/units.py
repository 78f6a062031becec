"""Rates, times, sizes and probabilities, as people type and read them."""

import math
import re
from collections.abc import Mapping

from idnc_net.errors import InputError

_QUANTITY = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*(\S*)")
_DECIMAL = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BINARY = {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_RATES = {
    prefix + unit: factor
    for prefix, factor in _DECIMAL.items()
    for unit in ("", "bit", "bit/s", "bps", "b/s")
}
_SIZES = {
    prefix + unit: factor for prefix, factor in (_DECIMAL | _BINARY).items() for unit in ("", "b")
}
_TIMES = {"us": 1e-6, "ms": 1e-3, "": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def parse_rate(text: str | float) -> float:
    """Bits a second, from `800k`, `100M` or `1Gbit/s`."""
    if isinstance(text, str) and "B" in text and "BIT" not in text.upper():
        raise InputError(f"{text!r} is in bytes; rates are bits a second, such as 800k or 100M")
    rate = _quantity(text, _RATES, "a rate", "bits a second, such as 800k, 100M or 1G")
    if rate == 0:
        raise InputError("a rate must be above 0")
    return rate


def parse_time(text: str | float) -> float:
    """Seconds, from `500ms`, `30s`, `5min` or a plain number."""
    return _quantity(text, _TIMES, "a time", "500ms, 30s, 5min or plain seconds")


def parse_size(text: str | float) -> int:
    """Bytes, from `10MB`, `4GiB` or a plain number."""
    return round(_quantity(text, _SIZES, "a size", "10MB, 4GiB or plain bytes"))


def parse_probability(text: str | float) -> float:
    """A number from 0 to 1, from `0.1` or `10%`."""
    value = _quantity(text, {"": 1, "%": 1}, "a probability", "0.1 or 10%")
    if str(text).rstrip().endswith("%"):
        value /= 100
    if value > 1:
        raise InputError(f"{text!r} is not a probability: it is above 1; write 0.1 or 10%")
    return value


def format_rate(bits_per_second: float) -> str:
    """For example `95.4 Mbit/s`."""
    return _scaled(bits_per_second, "bit/s")


def format_size(size: float) -> str:
    """For example `50 MB`, in powers of 1,000."""
    return _scaled(size, "B")


def format_time(seconds: float) -> str:
    """For example `0.42 ms`, `4.7 s` or `3 min 20 s`."""
    if 0 < seconds < 0.9995:
        return f"{round(seconds * 1000, 3):.3g} ms"
    if seconds < 59.95 or not math.isfinite(seconds):
        return f"{round(seconds, 1):g} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s"
    return f"{minutes // 60} h {minutes % 60} min"


def _quantity(text: str | float, units: Mapping[str, float], what: str, forms: str) -> float:
    match = _QUANTITY.fullmatch(str(text).strip())
    if match and match[2].lower() in units:
        value = float(match[1]) * units[match[2].lower()]
        if math.isfinite(value):
            return value
    raise InputError(f"{text!r} is not {what}; write {forms}")


def _scaled(value: float, unit: str) -> str:
    if value < 999.5:
        return f"{value:.0f} {unit}"
    for prefix in "kMGT":
        value /= 1000
        if value < 999.5:
            return f"{value:.3g} {prefix}{unit}"
    return f"{value:,.0f} T{unit}"
