import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.channel import emulator
from idnc_net.channel.emulator import LinkEmulator
from idnc_net.channel.link import Link
from idnc_net.datagrams import Batch


def datagrams(count, *, gap=0.001, size=16):
    """Each has its number in its bytes and in its source port."""
    return [
        ((b"id\1\1" + n.to_bytes(4)).ljust(size, b"\0"), ("192.0.2.1", n), n * gap)
        for n in range(count)
    ]


def unpack(batch):
    if batch is None:
        return []
    return [
        (batch.rows[row, :length].tobytes(), batch.source(row), batch.times[row])
        for row, length in enumerate(batch.lengths)
    ]


def cross(link, sent, batch_size=10**6, receiver=0):
    wire, arrived = LinkEmulator(link, receiver), []
    for start in range(0, len(sent), batch_size):
        part = sent[start : start + batch_size]
        batch = Batch.of(part)
        arrived += unpack(wire.inbound(batch, part[-1][2]))
        assert unpack(batch) == part
    while (deadline := wire.next_deadline) is not None:
        assert wire.poll_inbound(deadline - 1e-9) is None
        arrived += unpack(wire.poll_inbound(deadline))
    return arrived


def test_a_perfect_link_changes_nothing():
    assert cross(Link(), datagrams(50)) == datagrams(50)


def test_loss_takes_its_share_and_leaves_the_rest_intact():
    sent = datagrams(5000)
    arrived = cross(Link(loss="20%", seed=1), sent)

    assert len(arrived) == pytest.approx(4000, abs=100)
    assert arrived == [sent[port] for _, (_, port), _ in arrived]
    assert arrived != cross(Link(loss="20%", seed=1), sent, receiver=1)


def test_a_trace_counts_packets_and_spares_control(tmp_path):
    (tmp_path / "trace").write_text("000\n101\n")
    kinds = [1, 0, 2, 0, 0, 1, 1]
    sent = [(bytes([9, 9, 9, kind]), ("192.0.2.1", n), 0.0) for n, kind in enumerate(kinds)]

    arrived = cross(Link(loss=f"trace:{tmp_path / 'trace'}"), sent, 2, receiver=1)

    assert [port for _, (_, port), _ in arrived] == [1, 2, 3, 4]


def test_jitter_reorders_within_its_bounds():
    arrived = cross(Link(delay=0.02, jitter=0.005, seed=1), datagrams(500))
    order = [port for _, (_, port), _ in arrived]
    delays = [time - port * 0.001 for _, (_, port), time in arrived]

    assert order != sorted(order) == list(range(500))
    assert (min(delays), max(delays)) == pytest.approx((0.015, 0.025), abs=0.0002)


def test_duplicates_are_exact_copies():
    sent = datagrams(2000)
    arrived = cross(Link(duplicate=0.1, seed=1), sent)

    assert len(arrived) == pytest.approx(2200, abs=50)
    assert set(arrived) == set(sent)


def test_corruption_flips_one_bit():
    sent = datagrams(2000)
    arrived = cross(Link(corrupt=0.1, seed=1), sent)
    flips = [
        (int.from_bytes(a[0]) ^ int.from_bytes(b[0])).bit_count()
        for a, b in zip(sent, arrived, strict=True)
    ]

    assert set(flips) == {0, 1}
    assert sum(flips) == pytest.approx(200, abs=50)


def test_a_rate_limit_spaces_datagrams_and_drops_the_tail():
    arrived = cross(Link(rate=10e6), datagrams(4000, gap=0.0005, size=1208))

    assert np.diff([time for *_, time in arrived]) == pytest.approx(0.001)
    assert max(time - port * 0.0005 for _, (_, port), time in arrived) < 0.102
    assert len(arrived) == pytest.approx(2100, abs=2)


def test_what_is_on_its_way_has_a_bound(monkeypatch):
    monkeypatch.setattr(emulator, "MAX_HELD", 30)
    assert len(cross(Link(delay=60), datagrams(100), 7)) == 30


def test_feedback_is_lost_at_its_own_rate():
    wire = LinkEmulator(Link(loss=1, feedback_loss=0.25, seed=1))
    assert sum(wire.outbound_lost() for _ in range(4000)) == pytest.approx(1000, abs=100)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 200), st.integers(0, 99), st.sampled_from([0, 0.004]))
def test_a_seed_gives_the_same_fates_however_datagrams_are_batched(batch_size, seed, jitter):
    link = Link(
        loss="burst:20%:3",
        seed=seed,
        jitter=jitter,
        duplicate=0.2,
        corrupt=0.2,
        rate=3e5 if jitter else None,
    )
    assert cross(link, datagrams(200), batch_size) == cross(link, datagrams(200))
