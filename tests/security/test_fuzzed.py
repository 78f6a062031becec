"""Quick, seeded runs of the fuzzer's targets, and what it has found."""

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Announce, Poll, Report, Step
from tools.fuzzing import fuzz_datagrams, fuzz_parsers, fuzz_windows
from tools.fuzzing.fuzz_datagrams import SENDER, STATION, STRANGER, Pair
from tools.simulation.scripted import ScriptedSender

TARGETS = fuzz_parsers.TARGETS | fuzz_windows.TARGETS | fuzz_datagrams.TARGETS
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


@pytest.mark.parametrize("name", fuzz_windows.TARGETS)
def test_the_seeds_of_windows_complete_their_transfers(name, monkeypatch):
    """Otherwise their mutations would be refused at the first check."""
    results, close = [], ScriptedSender.close
    monkeypatch.setattr(ScriptedSender, "close", lambda s: (results.append(s.result.ok), close(s)))
    target, seeds = TARGETS[name]
    for seed in seeds():
        target(seed)
    assert results == [True] * len(seeds())


def test_the_forger_gets_at_the_messages_of_an_update(monkeypatch):
    forged, forge = set(), fuzz_datagrams.Script.forge_control

    def note(script, datagram):
        fields = msgpack.unpackb(datagram[wire.CONTROL_HEADER_SIZE :])
        forged.update([fields["type"], *fields])
        return forge(script, datagram)

    monkeypatch.setattr(fuzz_datagrams.Script, "forge_control", note)
    for seed in fuzz_datagrams.seeds()[-20:]:
        for target in (SENDER, STATION):
            fuzz_datagrams.attack(target, seed)
    assert forged >= {"query-gaps", "gaps", "tables", "comparing", "uses"}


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
