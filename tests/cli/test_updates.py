"""Receivers that hold something already, compression and holes, through real processes."""

import json
import os
import random
import re
import subprocess
import sys

import pytest

from idnc_net.cli.demo.run import fingerprint
from idnc_net.cli.main import run
from idnc_net.content.blocks import BLOCK
from tests.cli.harness import PATIENCE, free_tcp_port, wait_until
from tests.cli.test_daemons import scrape

DATA = random.Random(2).randbytes(90 * BLOCK)
GAP = 10 * BLOCK
TEXT = b"".join(b"line %d of a log that repeats itself\n" % n for n in range(20_000))


@pytest.fixture
def drifted(tmp_path):
    """The names of three directories, whose copies of `image` each have another gap."""
    (tmp_path / "image").write_bytes(DATA)
    for number in range(3):
        copy, start = tmp_path / f"r{number}" / "image", 3 * GAP * number
        copy.parent.mkdir()
        copy.write_bytes(DATA[:start] + b"?" * GAP + DATA[start + GAP :])
        os.utime(copy, (1000, 1000))
    return ["r0", "r1", "r2"]


def test_a_drifted_update_costs_one_gap_and_its_record_can_be_solved(idnc, tmp_path, drifted):
    receivers = [idnc("receive", name, "--once", "--json", "--name", name) for name in drifted]
    sender = idnc("send", "image", "--receivers=3", "--record=trace.txt", "--json")
    result = json.loads(sender.exits(0).out)

    assert GAP < result["wire_bytes"] < 1.5 * GAP < result["saved_bytes"]
    assert result["bytes"] == len(DATA) and not result["dry_run"]
    ends = [receiver.exits(0).events("result")[0] for receiver in receivers]
    for state in result["receivers"] + ends:
        assert (state["reused_bytes"], state["fetched_bytes"]) == (len(DATA) - GAP, GAP)
    assert {(r["status"], r["via"]) for r in result["receivers"]} == {("complete", "multicast")}
    assert all((tmp_path / name / "image").read_bytes() == DATA for name in drifted)
    assert "1.31 MB reused, 164 kB fetched" in receivers[0].err

    plan = json.loads(idnc("solve", "trace.txt", "--json").exits(0).out)
    assert plan["receivers"] == 3 and plan["packets"] > 3 * GAP / 1500
    assert plan["transmissions"] < 0.4 * plan["packets"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_a_dry_run_forecasts_and_leaves_receivers_as_they_were(idnc, tmp_path, drifted):
    flags = ["--once", "--json", "--exec=echo ran >> ran"]
    receivers = [idnc("receive", name, *flags, "--name", name) for name in drifted[:2]]
    refusing = idnc("receive", "r2", *flags, "--name=r2", "--max-size=1kB")
    for receiver in (*receivers, refusing):
        receiver.expect("listening")
    before = [fingerprint(tmp_path / name) for name in drifted]

    shown = idnc("send", "image", "--dry-run", "--receivers=3").exits(1)
    assert len(re.findall(r"^r[01] .* 1.31 MB +164 kB$", shown.out, re.M)) == 2
    assert re.search(r"^r2 .* no forecast: .*1 kB", shown.out, re.M)
    assert "nothing was changed" in shown.out and "r2 could not take part" in shown.err
    assert not re.search("verified|complete", shown.out + shown.err)
    assert refusing.poll() is None
    refusing.kill()
    forecast = json.loads(
        idnc("send", "image", "--dry-run", "--receivers=2", "--json").exits(0).out
    )
    assert forecast["dry_run"] and forecast["saved_bytes"] == GAP
    assert {(r["status"], r["fetched_bytes"]) for r in forecast["receivers"]} == {("compared", GAP)}

    for receiver in receivers:
        receiver.expect("would fetch 164 kB", times=2)
        assert receiver.poll() is None and not receiver.events("result")
        assert not re.search("verified|complete|warning", receiver.err)
    assert before == [fingerprint(tmp_path / name) for name in drifted]
    assert not (tmp_path / "ran").exists()

    real = idnc("send", "image", "--receivers=2").exits(0)
    assert len(re.findall(r"^r[01] .* 1.31 MB +164 kB$", real.out, re.M)) == 2
    assert "verified by 2 of 2" in real.out and "coding saved" in real.out
    for receiver in receivers:
        receiver.exits(0)
    assert (tmp_path / "ran").read_text() == "ran\nran\n"


@pytest.mark.parametrize(
    ("flags", "env", "setting", "compressed"),
    [
        ([], {}, "", True),
        (["--compress=off"], {"IDNC_COMPRESS": "3"}, "", False),
        ([], {"IDNC_COMPRESS": "off"}, "compress = 3", False),
        ([], {}, "compress = 'off'\n[send]\ncompress = 9", True),
    ],
    ids=["default", "flag", "environment", "file"],
)
def test_a_pipe_is_compressed_as_asked(idnc, tmp_path, flags, env, setting, compressed):
    (tmp_path / "idnc.toml").write_text(setting)
    flags = [*flags, "--config=idnc.toml", "--receivers=1", "--rate=50M", "--json"]
    receiver = idnc("receive", "-", "--loss=5%", "--seed=1")
    sender = idnc("send", "-", *flags, env=env, stdin=subprocess.PIPE)
    sender.communicate(TEXT, PATIENCE)
    result = json.loads(sender.exits(0).out)

    assert receiver.exits(0).raw == TEXT and result["bytes"] == len(TEXT)
    share = result["wire_bytes"] / len(TEXT)
    assert share < 0.2 if compressed else share > 1


@pytest.mark.parametrize("command", ["send", "serve"])
@pytest.mark.parametrize("value", ["0", "20", "-1", "1.5", "gzip"])
def test_a_bad_compression_names_the_choices(command, value, tmp_path, monkeypatch, capsys):
    config = tmp_path / "idnc.toml"
    config.write_text(f"compress = {value!r}" if value.isalpha() else f"compress = {value}")
    words = [command, str(tmp_path), "--interface=127.0.0.1"]
    assert run([*words, f"--compress={value}"]) == run([*words, f"--config={config}"]) == 2
    monkeypatch.setenv("IDNC_COMPRESS", value)
    assert run(words) == 2
    assert capsys.readouterr().err.count("must be auto, off or a level from 1 to 19") == 3


@pytest.mark.skipif(sys.platform != "linux", reason="needs a file system with holes")
def test_a_sparse_file_arrives_sparse_by_unicast(idnc, tmp_path):
    with (tmp_path / "disk").open("wb") as disk:
        disk.seek(20 * 2**20)
        disk.write(DATA[:GAP])
        disk.truncate(64 * 2**20)
    receiver = idnc("receive", "in", "--once", "--sender=127.0.0.1")
    result = json.loads(idnc("send", "disk", "--receivers=1", "--json").exits(0).out)
    receiver.exits(0)

    (state,), copy = result["receivers"], tmp_path / "in" / "disk"
    assert (state["via"], state["reused_bytes"], state["fetched_bytes"]) == ("unicast", 0, GAP)
    assert result["wire_bytes"] < 3 * GAP and copy.stat().st_blocks * 512 < 2 * GAP
    assert fingerprint(copy) == fingerprint(tmp_path / "disk")


def test_serve_compresses_a_file_and_then_sends_only_its_changed_block(idnc, tmp_path):
    served, port, data = tmp_path / "served", free_tcp_port(), TEXT * 25
    served.mkdir()
    (served / "large").write_bytes(data)
    server = idnc("serve", served, "--json", "--rescan=0.1", env={"IDNC_COMPRESS": "1"})
    receiver = idnc("receive", "in", "--json", "--metrics-port", port)

    def cost(transfers):
        wait_until(lambda: len(receiver.events("result")) == transfers)
        server.expect("): complete", times=transfers)
        wait_until(lambda: server.events("progress")[-1]["done"] == len(data))
        return server.events("progress")[-1]["wire_bytes"]

    wait_until(lambda: server.events("progress"))
    assert cost(1) < 0.2 * len(data)
    with (served / "large").open("r+b") as file:
        file.seek(500 * BLOCK)
        file.write(DATA[:BLOCK])
    assert cost(2) < 4 * BLOCK

    assert (tmp_path / "in" / "large").read_bytes() == (served / "large").read_bytes()
    assert "reused, 16.4 kB fetched" in server.err
    metrics = scrape(port)
    assert metrics["idnc_reused_bytes_total"] == len(data) - BLOCK
    assert metrics["idnc_fetched_bytes_total"] == len(data) + BLOCK
