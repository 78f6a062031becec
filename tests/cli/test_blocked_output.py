"""Output that nobody takes must hold up neither a transfer nor an exit."""

import contextlib
import json
import os
import select
import signal
import socket
import subprocess
import sys

import pytest

from tests.cli.harness import COMMAND, PATIENCE, wait_until

termios = pytest.importorskip("termios", reason="needs POSIX terminals")
CTRL_S, CTRL_Q = b"\x13", b"\x11"
XTERM = {"TERM": "xterm"}


class Terminal:
    def __init__(self):
        self.keyboard, self.device = os.openpty()
        self.shown = b""
        self.streams = {"stdout": self.device, "stderr": self.device, "env": XTERM}

    def pause(self):
        os.write(self.keyboard, CTRL_S)
        wait_until(lambda: not select.select([], [self.device], [], 0)[1])

    def resume(self):
        os.write(self.keyboard, CTRL_Q)

    def read(self):
        while select.select([self.keyboard], [], [], 0)[0]:
            self.shown += os.read(self.keyboard, 65536)
        return self.shown.decode(errors="replace")

    def expect(self, text):
        wait_until(lambda: text in self.read())
        return self.read()


@pytest.fixture
def terminal():
    made = Terminal()
    yield made
    os.close(made.keyboard)
    os.close(made.device)


@pytest.fixture(params=["pipe", "socket"])
def stalled(request):
    """The two ends of a full pipe, or of a full socket such as journald's."""
    ends = os.pipe() if request.param == "pipe" else [s.detach() for s in socket.socketpair()]
    os.set_blocking(ends[1], False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(ends[1], b"\n" * 4096)
    os.set_blocking(ends[1], True)
    yield ends
    for end in ends:
        os.close(end)


def test_ctrl_s_at_the_sender_holds_up_only_its_summary(idnc, payload, terminal):
    sender = idnc("send", payload, "--receivers", 1, "--rate", "5M", **terminal.streams)
    terminal.expect("idnc receive")
    terminal.pause()

    idnc("receive", "in", "--once", "--timeout", 5, "--start-timeout", 10).exits(0)

    assert sender.poll() is None
    terminal.resume()
    shown = terminal.expect("on the wire")
    assert shown.index("joined") < shown.index("sending 300 kB") < shown.index("verified by 1")
    sender.exits(0)


def test_ctrl_s_at_a_receiver_holds_up_neither_the_transfer_nor_its_exit(idnc, payload, terminal):
    receiver = idnc("receive", "in", "--once", **terminal.streams)
    terminal.expect("listening")
    terminal.pause()

    idnc("send", payload, "--receivers", 1, "--rate", "5M", "--timeout", 5).exits(0)

    receiver.exits(0)


def test_a_daemon_whose_log_and_events_are_not_read_works_and_stops(idnc, payload, stalled):
    daemon = idnc("receive", "in", "--no-key", "--json", stdout=stalled[1], stderr=stalled[1])

    idnc("send", payload, "--receivers", 1, "--wait", 10).exits(0)

    daemon.terminate()
    daemon.exits(0)


@pytest.mark.parametrize("stalled", ["pipe"], indirect=True)
def test_the_result_of_a_single_transfer_waits_for_its_reader(idnc, payload, stalled):
    receiver = idnc("receive", "in", "--once", "--json", stdout=stalled[1])

    idnc("send", payload, "--receivers", 1, "--wait", 10).exits(0)

    with open(stalled[0], closefd=False) as lines:
        events = (json.loads(line)["event"] for line in lines if line.strip())
        assert list(iter(events.__next__, "result"))[:2] == ["ready", "started"]
    receiver.exits(0)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_under_the_events_does_not_end_a_daemon(idnc, payload):
    with open("/dev/full", "w") as full:
        daemon = idnc.receive("in", "--no-key", "--json", stdout=full)
    idnc("send", payload, "--receivers", 1, "--wait", 5).exits(0)
    daemon.expect("No space left")


def test_a_background_job_that_may_not_write_goes_on(idnc, payload, terminal, tmp_path):
    modes = termios.tcgetattr(terminal.device)
    modes[3] |= termios.TOSTOP
    termios.tcsetattr(terminal.device, termios.TCSANOW, modes)
    shell = (
        "import fcntl, subprocess, sys, termios\n"
        "fcntl.ioctl(2, termios.TIOCSCTTY, 0)\n"
        "job = subprocess.Popen(sys.argv[1:], process_group=0)\n"
        "sys.stdin.read(); job.kill()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", shell, *COMMAND, "receive", tmp_path / "in", "--no-key"],
        env=idnc.environment | XTERM,
        stdin=subprocess.PIPE,
        stderr=terminal.device,
        start_new_session=True,
    ):
        idnc("send", payload, "--receivers", 1, "--wait", 10).exits(0)
        assert terminal.read() == ""


def test_a_subscriber_on_a_paused_terminal_takes_messages_and_stops_when_told(idnc, terminal):
    subscriber = idnc("subscribe", "--follow", **terminal.streams)
    terminal.expect("listening")
    terminal.pause()
    publisher = idnc("publish", "--receivers", 1, "--timeout", 5, stdin=subprocess.PIPE)

    publisher.communicate(b"one\ntwo\n", PATIENCE)

    publisher.exits(0)
    subscriber.send_signal(signal.SIGTERM)
    subscriber.exits(0)


def test_a_subscriber_says_ended_after_the_last_message(idnc):
    subscriber = idnc("subscribe", "--ordered", stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    publisher = idnc("publish", "--receivers", 1, stdin=subprocess.PIPE)
    messages = [b"%0999d" % number for number in range(2000)]

    publisher.communicate(b"\n".join(messages), PATIENCE)

    *earlier, last = subscriber.stdout.read().splitlines()
    assert b"ended after" in last
    assert [line for line in earlier if line.isdigit()] == messages


@pytest.mark.parametrize("consumer", [True, False])
def test_bars_leave_the_terminal_to_a_program_that_reads_the_payload(
    idnc, payload, terminal, consumer
):
    output = {"stdout": subprocess.PIPE} if consumer else {}
    receiver = idnc("receive", "-", stderr=terminal.device, env=XTERM, **output)
    sender = idnc("send", payload, "--receivers", 1, "--rate", "3M")
    if consumer:
        assert receiver.stdout.read() == payload.read_bytes()
    assert ("\x1b[" in terminal.expect("verified")) != consumer
    sender.exits(0)
