"""The demo, and that what it says is true."""

import asyncio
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
from idnc_net.cli.demo.spoiling import Spoiler
from idnc_net.cli.main import run
from idnc_net.content.blocks import BLOCK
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


def test_the_plain_demo_does_not_let_compression_pass_for_coding(idnc, tmp_path):
    (tmp_path / "words").write_text("words " * 50_000)
    result = json.loads(idnc("demo", "words", "--receivers=1", "--json").exits(0).out)
    assert min(result["wire_bytes"], result["arq"]["wire_bytes"]) > result["bytes"]


def test_the_drift_demo_measures_four_ways(idnc, scratch):
    flags = ["--drift=30%", "--receivers=2", "--size=2MB", "--seed=1", "--json"]
    result = json.loads(idnc("demo", *flags).exits(0).out)
    ways = result["ways"]
    assert result["ok"] and {way["verified"] for way in ways.values()} == {2}
    assert [len(way["transfers"]) for way in ways.values()] == [1, 2, 1, 1]
    whole, each, union, coded = (way["wire_bytes"] for way in ways.values())
    assert whole > 2e6 > each > union > 1.4 * coded and coded == result["wire_bytes"] > 0.6e6
    assert not list(scratch.iterdir())


def test_the_drift_demo_takes_a_tree_and_admits_that_one_receiver_gains_nothing(idnc, tmp_path):
    (tmp_path / "tree" / "inner").mkdir(parents=True)
    (tmp_path / "tree" / "inner" / "file").write_bytes(os.urandom(500_000))
    before = fingerprint(tmp_path / "tree")
    said = idnc("demo", "tree", "--drift=0.5", "--receivers=1").exits(0).out
    assert "16 of its 31 blocks" in said and "Little to gain" in said
    assert fingerprint(tmp_path / "tree") == before


def test_each_receiver_gets_its_own_spoilt_copy_and_the_same_one_every_time(tmp_path):
    data = os.urandom(40 * BLOCK)
    (tmp_path / "image").write_bytes(data)
    spoiler, gaps = Spoiler(tmp_path / "image", 0.1, seed=1), []
    for home, receiver in (("a", 0), ("b", 0), ("c", 1)):
        asyncio.run(spoiler.plant(tmp_path / home, receiver))
        copy = (tmp_path / home / "image").read_bytes()
        starts = range(0, len(copy), BLOCK)
        gaps.append([at for at in starts if copy[at : at + BLOCK] != data[at : at + BLOCK]])
    assert gaps[0] == gaps[1] != gaps[2] and len(gaps[0]) == len(gaps[2]) == 4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        *(([f"--drift={bad}"], "write 5% or 0.05") for bad in ("0", "5", "-1%", "101%", "nan")),
        (["--drift=5%", "--size=0"], "needs data to spoil"),
        (["--drift=5%", "--encoder=arq"], "must name another"),
    ],
)
def test_a_bad_drift_is_refused(flags, cause, capsys):
    assert run(["demo", *flags]) == 2
    assert cause in capsys.readouterr().err
