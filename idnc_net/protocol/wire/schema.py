"""Turns frozen dataclasses into msgpack maps and back, checking every value on the way in."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise
from typing import Any, ClassVar, Generic, TypeVar

import msgpack

from idnc_net.protocol.limits import MAX_CONTROL_DEPTH
from idnc_net.protocol.spans import ENDLESS
from idnc_net.text import printable

Check = Callable[[Any], Any]


class MalformedError(ValueError):
    """A datagram breaks the wire format. It is counted and dropped."""


class ControlMessage:
    """A control message. Its fields are made with `checked`; defaults stay off the wire."""

    type: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, "dataclasses.Field[Any]"]]

    def encode(self) -> bytes:
        kind: type = type(self)
        fields, values = {"type": self.type}, self.__dict__
        for name, key, default in _wire_order(kind):
            if (value := values.get(name, default)) != default:
                fields[key] = value
        body: bytes = msgpack.packb(fields)
        return body


def fields_of(kind: type[ControlMessage]) -> dict[str, "dataclasses.Field[Any]"]:
    """A message's fields, by their keys on the wire."""
    return {spec.metadata["key"] or spec.name: spec for spec in dataclasses.fields(kind)}


@cache
def _wire_order(kind: type[ControlMessage]) -> list[tuple[str, str, Any]]:
    """The name, the key on the wire and the default of each field."""
    return [(spec.name, key, spec.default) for key, spec in fields_of(kind).items()]


M = TypeVar("M", bound=ControlMessage)


class Vocabulary(Generic[M]):
    """The messages that one party understands."""

    def __init__(self, kinds: Iterable[type[M]]) -> None:
        self._kinds: dict[str, tuple[type[M], dict[str, tuple[str, Check]], set[str]]] = {}
        for kind in kinds:
            specs = fields_of(kind)
            checks = {key: (spec.name, spec.metadata["check"]) for key, spec in specs.items()}
            required = {spec.name for spec in specs.values() if spec.default is dataclasses.MISSING}
            self._kinds[kind.type] = kind, checks, required

    def parse(self, fields: dict[str, Any]) -> M | None:
        """The message in an unpacked map; None if its type is not known."""
        if fields["type"] not in self._kinds:
            return None
        kind, checks, required = self._kinds[fields["type"]]
        message = object.__new__(kind)  # Its class has the defaults, so they need no copying.
        values = message.__dict__
        for key, value in fields.items():
            if known := checks.get(key):
                values[known[0]] = known[1](value)
            elif key != "type" and _deeper_than(value, MAX_CONTROL_DEPTH - 1):
                raise MalformedError("nested too deeply")
        if not required <= values.keys():
            raise MalformedError("a field is missing")
        return message

    def parse_inner(self, body: bytes) -> M:
        """The message whose body another message carries. It must be of a known type."""
        if (message := self.parse(unpack(body))) is None:
            raise MalformedError("a message of the wrong type inside another")
        return message


def unpack(body: bytes) -> dict[str, Any]:
    """A control body as a map with a type. msgpack allocates no more than the body's length."""
    try:
        fields = msgpack.unpackb(body, use_list=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedError("not msgpack") from error
    if type(fields) is not dict or type(fields.get("type")) is not str:
        raise MalformedError("not a map with a type")
    return fields


def _deeper_than(value: object, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | tuple):
        return False
    assert isinstance(inner, Iterable)
    return levels == 0 or any(_deeper_than(item, levels - 1) for item in inner)


def checked(check: Check, default: Any = dataclasses.MISSING, key: str | None = None) -> Any:
    """A field whose value must pass `check`. `key` is its name on the wire, if that differs."""
    return dataclasses.field(default=default, metadata={"check": check, "key": key})


def integer(low: int = 0, high: int = ENDLESS) -> Check:
    def check(value: Any) -> int:
        if type(value) is not int or not low <= value <= high:
            raise MalformedError("not an integer in range")
        return value

    return check


def boolean(value: Any) -> bool:
    if type(value) is not bool:
        raise MalformedError("not a boolean")
    return value


def binary(most: int) -> Check:
    def check(value: Any) -> bytes:
        if type(value) is not bytes or len(value) > most:
            raise MalformedError("not a short enough byte string")
        return value

    return check


def text(most: int) -> Check:
    """A string, which comes out safe to print."""

    def check(value: Any) -> str:
        if type(value) is not str:
            raise MalformedError("not a string")
        return printable(value, most)

    return check


def array(item: Check) -> Check:
    def check(value: Any) -> tuple[Any, ...]:
        if type(value) is not tuple:
            raise MalformedError("not an array")
        return tuple(map(item, value))

    return check


def record(kind: Callable[..., Any], *items: Check) -> Check:
    """An array with a meaning for each place. Later versions may append to it."""

    def check(value: Any) -> Any:
        if type(value) is not tuple or len(value) < len(items):
            raise MalformedError("not a long enough array")
        return kind(*[item(part) for item, part in zip(items, value, strict=False)])

    return check


_integers = array(integer())


def bounds(value: Any) -> tuple[int, ...]:
    """The starts and ends of ascending, disjoint ranges."""
    numbers: tuple[int, ...] = _integers(value)
    if len(numbers) % 2 or any(a >= b for a, b in pairwise(numbers)):
        raise MalformedError("not ascending ranges")
    return numbers
