"""The quicker `dataclass` behaves as the standard one does."""

import copy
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


@pytest.mark.parametrize("flags", list(itertools.product([False, True], repeat=2)))
def test_equality_hashing_and_repr_are_the_standard_ones(flags):
    options = dict(zip(("frozen", "eq"), flags, strict=True))
    assert behaviour(records.dataclass, options) == behaviour(dataclasses.dataclass, options)


def construction(decorator, options):
    @decorator(**options)
    class Box:
        width: int
        height: int = 2
        items: list = dataclasses.field(default_factory=list)
        label: str = dataclasses.field(default="", kw_only=True)
        notes: list = dataclasses.field(default_factory=list, init=False)
        count: int = dataclasses.field(default=7, init=False)

        def __post_init__(self):
            self.notes.append(self.width * self.height)

    @dataclasses.dataclass(**options)
    class Crate(Box):
        """A user's own subclass."""

        depth: int = 1

    def outcome(attempt):
        try:
            return repr(attempt())
        except (TypeError, AttributeError) as error:
            return type(error), str(error)

    box = Box(width=3, label="tea")
    attempts = [
        lambda: [box, Box(1, 5, [0]), Box(width=1).items is Box(width=1).items],
        lambda: [copy.deepcopy(box), dataclasses.replace(box, height=4), Crate(width=1, depth=9)],
        lambda: Box(),
        lambda: Box(1, 2, [], "tea"),
        lambda: Box(width=1, notes=[]),
        lambda: setattr(box, "width", 0),
        lambda: delattr(box, "height"),
    ]
    return str(inspect.signature(Box)), list(map(outcome, attempts))


@pytest.mark.parametrize("flags", list(itertools.product([False, True], repeat=2)))
def test_making_copying_and_freezing_are_the_standard_ones(flags):
    options = dict(zip(("frozen", "kw_only"), flags, strict=True))
    assert construction(records.dataclass, options) == construction(dataclasses.dataclass, options)


def test_a_field_without_a_default_cannot_follow_one_with():
    with pytest.raises(TypeError, match="without a default"):

        @records.dataclass
        class Wrong:
            first: int = 0
            second: int


@pytest.mark.parametrize("name", ["receive", "Receiver", "Subscriber"])
def test_the_type_hints_of_a_call_resolve_and_match_its_signature(name):
    call = getattr(idnc_net, name)
    hints = typing.get_type_hints(call.__init__ if inspect.isclass(call) else call)
    assert hints["link"] == idnc_net.Link | None
    assert set(hints) == {"return", *inspect.signature(call).parameters}
