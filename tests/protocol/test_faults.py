"""A few hundred seeds of the fault simulator. `python -m tools.faults` runs any others."""

import pytest

from idnc_net.protocol.receiver.intake import stored as stored_intake
from tools.simulation.faults import run_seed


@pytest.mark.parametrize(
    "first", [0, 25, *(pytest.param(first, marks=pytest.mark.slow) for first in range(50, 125, 25))]
)
def test_no_invariant_breaks(first):
    for seed in range(first, first + 25):
        run_seed(seed)


def test_a_moved_sender_is_followed_although_its_announcements_are_lost():
    run_seed(11111)


def test_a_window_is_asked_about_although_more_are_open_than_fit_a_poll():
    run_seed(6154)


def test_a_seed_replays():
    first, second = run_seed(7), run_seed(7)
    assert first.log == second.log
    assert first.senders[-1].events == second.senders[-1].events


@pytest.mark.slow
def test_the_simulator_notices_a_receiver_that_skips_its_digests(monkeypatch):
    class Credulous:
        def __init__(self, content):
            pass

        def digest(self):
            return self

        def __eq__(self, other):
            return True

    monkeypatch.setattr(stored_intake, "blake3", Credulous)
    with pytest.raises(AssertionError, match="other data"):
        for seed in range(200):
            run_seed(seed)
