"""The quicker `dataclass` behaves as the standard one does."""

import dataclasses
import inspect
import itertools
import typing

import pytest

import idnc_net
from idnc_net import records


def behaviour(decorator, options):
    @decorator(**options)
    class Point:
        x: int
        y: int = 0
        secret: int = dataclasses.field(default=0, repr=False, compare=False)

    @decorator(**options)
    class Other(Point):
        pass

    points = [Point(1), Point(1), Point(1, 2), Point(1, secret=3), Other(1)]
    equal = [a == b for a, b in itertools.product([*points, (1, 0)], repeat=2)]
    return equal, list(map(repr, points)), Point.__hash__ and len(set(points))


@pytest.mark.parametrize("flags", list(itertools.product([False, True], repeat=3)))
def test_equality_hashing_and_repr_are_the_standard_ones(flags):
    options = dict(zip(("frozen", "slots", "eq"), flags, strict=True))
    assert behaviour(records.dataclass, options) == behaviour(dataclasses.dataclass, options)


@pytest.mark.parametrize("name", ["receive", "Receiver", "Subscriber"])
def test_the_type_hints_of_a_call_resolve_and_match_its_signature(name):
    call = getattr(idnc_net, name)
    hints = typing.get_type_hints(call.__init__ if inspect.isclass(call) else call)
    assert hints["link"] == idnc_net.Link | None
    assert set(hints) == {"return", *inspect.signature(call).parameters}
