"""The demo, and that what it says is true."""

import json
import os
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

from idnc_net.cli.demo.repair import RepairFinder
from idnc_net.cli.demo.run import DemoResult, fingerprint
from idnc_net.protocol.events import PacketCounts, RoundPlanned, SendResult
from tests.cli.harness import wait_until

SMALL = ["--receivers=3", "--loss=20%", "--seed=1"]


@pytest.fixture
def scratch(idnc, tmp_path):
    path = tmp_path / "tmp"
    path.mkdir()
    idnc.environment["TMPDIR"] = str(path)
    return path


def test_the_demo_shows_a_repair_and_ignores_the_users_settings(idnc, scratch, tmp_path):
    (tmp_path / "tree" / "empty").mkdir(parents=True)
    (tmp_path / "tree" / "file").write_bytes(os.urandom(300_000))
    settings = {"IDNC_INTERFACE": "nosuch0", "IDNC_EXEC": "echo ran > ran"}
    said = idnc("demo", "tree", *SMALL, env=settings).exits(0).out
    assert said.count("3 of 3 copies match") == 2
    assert "LOST" in said and "recovers #" in said and "times as many repairs" in said
    assert not list(scratch.iterdir()) and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("encoder", "feedback"), [("optimal", "slot"), ("dense", "round")])
@pytest.mark.slow
def test_other_encoders(idnc, encoder, feedback):
    flags = ["--encoder", encoder, "--feedback", feedback, "--size=100kB", "--json"]
    result = json.loads(idnc("demo", *SMALL, *flags).exits(0).out)
    assert (result["ok"], result["encoder"], result["verified"]) == (True, encoder, 3)
    assert (result["arq"]["encoder"], result["arq"]["verified"]) == ("arq", 3)
    assert len(result["xor"]["packets"]) > 1


@pytest.mark.skipif(sys.platform != "linux", reason="finds the children in /proc")
def test_an_interrupted_demo_leaves_nothing(idnc, scratch):
    def receivers() -> list[Path]:
        return [entry for entry in Path("/proc").glob("[0-9]*") if mentions(entry)]

    def mentions(entry: Path) -> bool:
        try:
            return bytes(scratch) in (entry / "cmdline").read_bytes()
        except OSError:
            return False

    demo = idnc("demo", "--receivers=2", "--rate=1M")
    wait_until(lambda: len(list(scratch.glob("*/*/r*/.idnc/*"))) >= 2)
    assert len(receivers()) == 2
    for _ in range(5):  # As through wrappers that pass a signal on.
        demo.send_signal(signal.SIGINT)
        time.sleep(0.002)
    demo.exits(130)
    assert not receivers() and not list(scratch.iterdir())


def test_the_repair_shown_is_the_one_that_serves_most():
    wants = (("a", 0b00011), ("b", 0b00100), ("c", 0b01001), ("d", 0b10000))
    finder = RepairFinder()
    finder.consider(RoundPlanned(7, ((1, 2), (0, 1, 4), (0, 2, 4), (3,)), wants))
    assert finder.best.packets == (0, 2, 4)
    assert finder.best.decoders == {"a": 0, "b": 2, "c": 0, "d": 4}


def test_a_wrong_copy_fails_the_demo_whatever_the_protocol_says(tmp_path):
    (tmp_path / "file").write_text("one")
    before = fingerprint(tmp_path)
    (tmp_path / "file").write_text("two")
    assert fingerprint(tmp_path) != before

    claimed = SendResult(True, 3, 0.1, "packing", PacketCounts(1, 0, 1), (), 99, 1, None)
    outcome = DemoResult(claimed, {"r1": True}, None)
    assert outcome.ok
    assert replace(outcome, identical={"r1": False}).json()["reason"] == "wrong copies at r1"
