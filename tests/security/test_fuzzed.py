"""Quick, seeded runs of the fuzzer's targets, and what it has found."""

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Announce, Poll, Report, Step
from tools import fuzz_datagrams, fuzz_parsers
from tools.fuzz_datagrams import SENDER, STATION, STRANGER, Pair

TARGETS = fuzz_parsers.TARGETS | fuzz_datagrams.TARGETS
edits = st.lists(st.tuples(st.integers(0, 400), st.integers(0, 3), st.binary(max_size=3)))


@pytest.mark.parametrize("name", TARGETS)
@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 100), edits)
def test_mutated_input_breaks_no_invariant(name, seed, edits):
    target, seeds = TARGETS[name]
    choices = seeds()
    data = bytearray(choices[seed % len(choices)])
    for at, length, patch in edits:
        at %= len(data) + 1
        data[at : at + length] = patch
    target(bytes(data))


def under_way() -> tuple[Pair, int]:
    """A pair whose receiver has begun on the data, and that receiver's token."""
    pair = Pair()
    while True:
        pair.step()
        for datagram in pair.passed[SENDER]:
            fields = msgpack.unpackb(datagram[wire.CONTROL_HEADER_SIZE :])
            if fields.get("stage") == Step.DATA:
                return pair, fields["token"]


@pytest.mark.parametrize(
    ("to", "source", "forgery"),
    [
        (STATION, SENDER, lambda token: Poll(2**40)),
        (SENDER, STATION, lambda token: Report(token, Step.DATA, need=())),
        (SENDER, STATION, lambda token: Report(token, Step.COMMITTING)),
    ],
)
def test_ends_that_a_forgery_put_out_of_step_give_up(to, source, forgery):
    pair, token = under_way()
    pair.inject(to, [wire.control_datagram(pair.sender.transfer, forgery(token).encode())], source)
    pair.finish()
    assert "have not matched the polls" in pair.sender.result.receivers[0].reason
    assert pair.copies == []


def test_one_announcement_draws_few_joins():
    pair = Pair()
    announcement = wire.control_datagram(7, Announce("files", "x", STRANGER[1]).encode())
    pair.inject(STATION, [announcement], STRANGER)
    pair.finish()
    assert 0 < pair.sent_elsewhere <= 3 * 100
