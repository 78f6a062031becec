"""`send` and `receive --once` as real processes."""

import json
import os
import re
import select
import signal
import subprocess
import sys

import numpy as np
import pytest

from idnc_net.channel.trace import read_trace
from idnc_net.cli.demo.run import fingerprint
from tests.cli.harness import PATIENCE, wait_until

both_paths = pytest.mark.parametrize(
    "data_path",
    [
        pytest.param("batched", marks=pytest.mark.skipif(sys.platform != "linux", reason="Linux")),
        "portable",
    ],
)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and terminals")


@both_paths
def test_a_tree_reaches_lossy_receivers(idnc, tmp_path, payload, data_path):
    idnc.environment["IDNC_DATA_PATH"] = data_path
    tree = tmp_path / "tree"
    (tree / "empty").mkdir(parents=True)
    (tree / "a b.txt").write_text("hello")
    payload.rename(tree / "big")
    expected = fingerprint(tree)
    (tree / "junk.tmp").write_text("left out")
    receivers = [
        idnc("receive", f"r{n}", "--once", "--json", "--name", f"r{n}", "--loss=20%", "--seed", n)
        for n in (1, 2)
    ]

    flags = ["--receivers=2", "--exclude=*.tmp", "--record=trace.txt", "--json"]
    result = json.loads(idnc("send", "tree", *flags).exits(0).out)

    assert (result["ok"], result["bytes"], result["encoder"]) == (True, 300_005, "packing")
    assert result["seconds"] > 0
    assert all(result["packets"][kind] > 0 for kind in ("data", "repair", "control"))
    assert sorted(state["name"] for state in result["receivers"]) == ["r1", "r2"]
    for state in result["receivers"]:
        assert (state["address"], state["status"]) == ("127.0.0.1", "complete")
        assert state["reason"] is None and state["loss"] > 0.1
        assert fingerprint(tmp_path / state["name"] / "tree") == expected
    for receiver in receivers:
        assert receiver.exits(0).events("ready")[0]["data_path"] == data_path
        assert [event["names"] for event in receiver.events("result")] == [["tree"]]
    trace = np.stack(read_trace(tmp_path / "trace.txt").rows)
    assert len(trace) == 2 and trace.mean() > 0.1


@both_paths
def test_a_pipe_arrives_on_stdout_alone(idnc, payload, data_path):
    idnc.environment["IDNC_DATA_PATH"] = data_path
    receiver = idnc("receive", "-", "--loss=10%", "--seed=1")
    sender = idnc("send", "-", "--receivers=1", stdin=subprocess.PIPE)
    sender.communicate(payload.read_bytes(), PATIENCE)
    assert re.search(r"idnc receive - --interface .* > FILE", sender.exits(0).err)
    assert receiver.exits(0).raw == payload.read_bytes()


def test_a_consumer_that_exits_fails_both_ends(idnc, payload):
    payload.write_bytes(payload.read_bytes() * 10)  # More than a pipe holds.
    receiver = idnc("receive", "-", stdout=subprocess.PIPE)
    with payload.open("rb") as stdin:
        sender = idnc("send", "-", "--receivers=1", stdin=stdin)
    assert receiver.stdout.read(10) == payload.read_bytes()[:10]
    receiver.stdout.close()
    assert "failed" in sender.exits(1).out
    receiver.exits(1)


def test_a_missing_receiver_is_a_shortfall(idnc, tmp_path, payload):
    receiver = idnc.receive("in", "--once", "--name=lab-07")
    sender = idnc("send", payload, "--receivers=2", "--wait=1s").exits(1)
    group, port = idnc.environment["IDNC_GROUP"], idnc.environment["IDNC_PORT"]
    assert f"--group {group} --port {port}" in sender.err
    assert "(127.0.0.1), group" in sender.err and "lab-07 (127.0.0.1) joined" in sender.err
    assert "verified by 1 of 2 receivers" in sender.out
    assert "\x1b" not in sender.out + sender.err + receiver.exits(0).err
    assert (tmp_path / "in" / payload.name).read_bytes() == payload.read_bytes()


def test_a_refusal_shows_at_both_ends(idnc, tmp_path, payload):
    receiver = idnc("receive", "in", "--once", "--max-size=1kB", "--exec=echo ran > ran")
    result = json.loads(idnc("send", payload, "--receivers=1", "--json").exits(1).out)
    assert not result["ok"] and result["receivers"][0]["status"] == "failed"
    assert result["receivers"][0]["reason"] in receiver.exits(1).err
    assert not (tmp_path / "in" / payload.name).exists() and not (tmp_path / "ran").exists()


def test_a_source_that_fails_midway_still_gives_json(idnc, tmp_path, payload):
    sender = idnc("send", payload, "--receivers=1", "--json").expect("waiting")
    payload.write_bytes(b"shorter")
    receiver = idnc("receive", "in", "--once")
    result = json.loads(sender.exits(1).out)
    assert not result["ok"] and payload.name in result["reason"]
    assert result["receivers"][0]["status"] == "failed"
    receiver.exits(1)
    assert not (tmp_path / "in" / payload.name).exists()


def test_a_receiver_can_give_up_waiting(idnc):
    assert "idnc doctor" in idnc("receive", "in", "--once", "--start-timeout=0.1").exits(1).err


def test_only_the_right_key_gets_in(idnc, tmp_path, payload):
    for process in [idnc("keygen", name) for name in ("right", "wrong")]:
        process.exits(0)
    receiver = idnc.receive("in", "--once", "--key-file=right")
    idnc("send", payload, "--key-file=wrong", "--wait=0.5").exits(1)
    assert not (tmp_path / "in" / payload.name).exists()
    idnc("send", payload, "--key-file=right", "--receivers=1").exits(0)
    receiver.exits(0)


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_pipe_is_never_complete(idnc, number):
    receiver = idnc("receive", "-")
    sender = idnc("send", "-", "--receivers=1", stdin=subprocess.PIPE)
    receiver.expect("receiving")
    sender.send_signal(number)
    sender.exits(130)
    receiver.exits(1)


@posix
@pytest.mark.parametrize("piped", [False, True])
def test_enter_starts_at_once(idnc, payload, piped):
    import fcntl
    import termios

    keyboard, terminal = os.openpty()
    screen = bytearray()

    def shows(text: bytes) -> bool:
        while select.select([keyboard], [], [], 0)[0]:
            screen.extend(os.read(keyboard, 65536))
        return text in screen

    receiver = idnc("receive", "-", "--name=here")
    with payload.open("rb") as stdin:
        sender = idnc(
            *("send", "-" if piped else payload, "--receivers=2", "--wait=1h", "--rate=4M"),
            env={"TERM": "xterm"},
            stdin=stdin if piped else terminal,
            stderr=terminal,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(2, termios.TIOCSCTTY, 0),
        )
    try:
        wait_until(lambda: shows(b"here (127.0.0.1) joined"))
        assert shows(b"Enter starts at once")
        os.write(keyboard, b"\n")
        wait_until(lambda: shows(b"% loss"))
        wait_until(lambda: shows(b"error:"))
        assert "1 of 2" in sender.exits(1).out
        assert receiver.exits(0).raw == payload.read_bytes()
        assert b"\x1b[?25l" not in screen, "a hidden cursor would stay so after a kill"
    finally:
        os.close(keyboard)
        os.close(terminal)
