"""`receive` and `serve`, left running."""

import contextlib
import http.client
import os
import signal
import socket
import sys
import uuid

import pytest
from prometheus_client.parser import text_string_to_metric_families

from idnc_net.cli.main import run
from idnc_net.cli.runtime import metrics
from idnc_net.protocol.events import ReceiverChanged, ReceiveResult, ReceiverState
from tests.cli.harness import PATIENCE, free_tcp_port, wait_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and a POSIX shell")


def scrape(port: int) -> dict[str, float]:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", "/metrics")
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    return {
        ":".join([sample.name, *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


def test_a_daemon_takes_one_transfer_after_another(idnc, tmp_path, payload):
    port = free_tcp_port()
    hook = '--exec=echo noise; printf "%s\\n" "$IDNC_TRANSFER_CHANGED $IDNC_TRANSFER_PATH" >> ran'
    flags = ["--json", "--link=duplicate=50%", "--seed=1", "--max-size=1MB", "--metrics-port", port]
    daemon = idnc.receive("in", hook, *flags)
    odd = tmp_path / "$(touch owned) \x1b[2J"
    odd.write_text("odd")
    (tmp_path / "huge").write_bytes(bytes(2_000_000))

    idnc("send", payload, "--receivers=1").exits(0)
    idnc("send", "huge", "--receivers=1").exits(1)
    idnc("send", odd, "--receivers=1", "--name=from-afar").exits(0)
    idnc("send", odd, "--receivers=1").exits(0)
    wait_until(lambda: len(daemon.events("result")) == 4)
    metrics = scrape(port)
    daemon.terminate()

    assert "\x1b" not in daemon.exits(0).err
    assert [event["ok"] for event in daemon.events("result")] == [True, False, True, True]
    arrived = [f"{n} {tmp_path}/in/{path.name}" for n, path in ((1, payload), (1, odd), (0, odd))]
    assert (tmp_path / "ran").read_text().splitlines() == arrived
    assert not (tmp_path / "owned").exists()
    assert metrics["idnc_transfers_total:complete"] == 3
    assert metrics["idnc_transfers_total:failed"] == 1
    assert metrics["idnc_received_bytes_total"] == 300_006
    assert metrics["idnc_datagrams_total"] > 200
    assert f"http://127.0.0.1:{port}/metrics" in daemon.err
    assert "from-afar" not in str(metrics)


def test_keygen_does_not_take_a_dash_for_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert (run(["keygen", "-"]), list(tmp_path.iterdir())) == (2, [])


def test_no_bar_is_drawn_over_a_payload_on_the_terminal(idnc, tmp_path):
    (tmp_path / "note").write_text("words " * 400)
    screen, terminal = os.openpty()
    receiver = idnc(
        "receive",
        "-",
        "--start-timeout=60",
        stdout=terminal,
        stderr=terminal,
        env={"TERM": "xterm"},
    )
    os.close(terminal)
    sender = idnc("send", "note", "--receivers=1", "--rate=64k")
    shown = b""
    with contextlib.suppress(OSError):  # How Linux says that the other side has closed.
        while block := os.read(screen, 4096):
            shown += block
    os.close(screen)
    assert (sender.wait(PATIENCE), receiver.wait(PATIENCE)) == (0, 0)
    assert b"words " * 400 in shown and b"\x1b" not in shown


def test_once_waits_for_its_command_and_fails_with_it(idnc, tmp_path, payload):
    receiver = idnc("receive", "in", "--once", "--exec=sleep 0.2; echo late > ran; exit 3")
    idnc("send", payload, "--receivers=1").exits(0)
    assert "status 3" in receiver.exits(1).err
    assert (tmp_path / "ran").exists()


def test_serve_brings_late_receivers_and_changes_up_to_date(idnc, tmp_path, payload):
    served, copy, port = tmp_path / "served", tmp_path / "in", free_tcp_port()
    served.mkdir()
    (served / "first").write_bytes(payload.read_bytes())
    server = idnc("serve", served, "--json", "--rescan=0.1", "--metrics-port", port)
    server.expect("serving")
    receiver = idnc(
        "receive", copy, "--name=late", '--exec=echo "new: $IDNC_TRANSFER_CHANGED_PATHS;"'
    )

    server.expect("late (127.0.0.1): complete")
    assert (copy / "first").read_bytes() == payload.read_bytes()
    payload.rename(served / "second")
    server.expect("late (127.0.0.1): complete", times=2)
    assert (copy / "second").read_bytes() == (served / "second").read_bytes()
    receiver.expect("new: first;").expect("new: second;")
    wait_until(lambda: scrape(port)["idnc_wire_bytes_total"] > 600_000)
    assert scrape(port)["idnc_deliveries_total:complete"] == 2

    server.terminate()
    receiver.send_signal(signal.SIGINT)
    assert server.exits(0).events("receiver")[-1]["receiver"]["name"] == "late"
    receiver.exits(130)


@pytest.mark.skipif(sys.platform != "linux", reason="abstract sockets are Linux's")
@pytest.mark.parametrize("command", ["receive", "serve"])
def test_readiness_reaches_the_service_manager(idnc, tmp_path, command):
    name = f"idnc-test-{uuid.uuid4()}"
    (tmp_path / "d").mkdir()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(PATIENCE)
        daemon = idnc(command, "d", env={"NOTIFY_SOCKET": f"@{name}"})
        assert manager.recv(4096).startswith(b"READY=1\nSTATUS=")
    daemon.terminate()
    daemon.exits(0)


def test_the_metrics_of_serve_tell_what_is_on_offer(idnc, tmp_path):
    served, port = tmp_path / "served", free_tcp_port()
    served.joinpath(*"a" * 257).mkdir(parents=True)
    server = idnc("serve", served, "--rescan=0.1", "--metrics-port", port).expect("offering")
    wait_until(lambda: scrape(port)["idnc_skipped_entries"] == 1)
    assert scrape(port)["idnc_ready"] == 1
    served.rename(tmp_path / "away")
    wait_until(lambda: scrape(port)["idnc_ready"] == 0)
    (tmp_path / "away").rename(served)
    wait_until(lambda: scrape(port)["idnc_ready"] == 1)
    assert server.err.count("256 levels") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="abstract sockets are Linux's")
def test_readiness_does_not_wait_for_the_first_hashing(idnc, tmp_path):
    name = f"idnc-test-{uuid.uuid4()}"
    (tmp_path / "d").mkdir()
    with (tmp_path / "d/sparse").open("wb") as file:
        file.truncate(2**40)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(PATIENCE / 3)
        daemon = idnc("serve", "d", "--checksum", env={"NOTIFY_SOCKET": f"@{name}"})
        assert manager.recv(4096).startswith(b"READY=1\nSTATUS=reading the directory")
    daemon.terminate()
    assert "warning" not in daemon.exits(0).err


def test_an_event_changes_nothing_that_a_scrape_is_going_through(monkeypatch):
    result = ReceiveResult("1", "sender", "127.0.0.1", True, None, 1, 1.0, 0.0, 0)
    state = ReceiverState("one", "127.0.0.1", "complete", 0.0, None, 1.0, False, 0)
    held = []
    monkeypatch.setattr(metrics, "_labelled", lambda *row: held.append((row[-1], dict(row[-1]))))
    for collector in (metrics.ReceiverMetrics(None, None), metrics.SenderMetrics()):
        list(collector.collect())
        collector.handle(result), collector.handle(ReceiverChanged(state))
    assert held and all(now == then for now, then in held)
