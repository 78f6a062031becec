"""Help, lazy imports and the error boundary."""

import os
import re
import socket
import sys
from pathlib import Path

import pytest

from idnc_net.cli.catalog import COMMANDS
from idnc_net.cli.commands import keygen
from idnc_net.cli.main import run
from idnc_net.errors import InputError, TransferError


def imported(process) -> set[str]:
    return set(re.findall(r"^import time:.*\| +(\w+)", process.err, re.MULTILINE))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_listed_command_has_help(name, capsys):
    assert run([name, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"Usage: idnc {name}")


def test_version(capsys):
    assert run(["--version"]) == 0
    assert re.fullmatch(r"idnc \d+\.\d+.*\n", capsys.readouterr().out)


def test_help_imports_nothing_heavy(idnc):
    process = idnc("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).exits(0)
    assert all(name in process.out for name in COMMANDS)
    assert "idnc_net" in imported(process)
    assert not imported(process) & {"numpy", "typer", "rich"}


def test_a_plain_transfer_imports_only_what_it_uses(idnc, payload):
    profile = {"PYTHONPROFILEIMPORTTIME": "1"}
    receiver = idnc("receive", "in", "--once", env=profile).expect("listening on")
    sender = idnc("send", payload, "--receivers", 1, env=profile)
    unused = {"networkx", "matplotlib", "rich", "prometheus_client", "tomllib", "pydantic"}
    for process in (sender.exits(0), receiver.exits(0)):
        assert "numpy" in imported(process)
        assert not imported(process) & {*unused, "cryptography"}


@pytest.mark.parametrize(
    ("error", "status", "said"),
    [
        (InputError("no such\x1b[2J\nthing"), 2, "error: no such\\x1b[2J\\nthing\n"),
        (TransferError("it broke"), 1, "error: it broke\n"),
        (OSError(28, "No space left", "x"), 1, "No space left: 'x'"),
        (ZeroDivisionError("oops"), 1, "IDNC_TRACEBACK=1"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_errors_become_a_line_and_a_status(error, status, said, monkeypatch, capsys):
    def command() -> None:
        raise error

    monkeypatch.setattr(keygen, "command", command)
    assert run(["keygen"]) == status
    out, err = capsys.readouterr()
    assert said in err and "Traceback" not in err and not out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sned", "Did you mean 'send'"),
        ("send", "PATH"),
        ("send missing.iso", "missing.iso"),
        ("send - file", "stdin"),
        ("send file --rate fast", "'fast' is not a rate"),
        ("send file --wait soon", "'soon' is not a time"),
        ("send file --receivers 0", "--receivers"),
        ("send file --group 10.0.0.1", "not a multicast address"),
        ("send file --port 70000", "70000"),
        ("send file --interface nosuch0", "nosuch0"),
        ("send file --encoder magic", "packing"),
        ("send file --feedback never", "round, slot"),
        ("send file --window 0", "window"),
        ("send file --slow maybe", "catch-up"),
        ("send file --timeout 0", "timeout"),
        ("send file --key-file absent.key", "absent.key"),
        ("send file --key-file file", "key"),
        ("send file --record file/trace", "file/trace"),
        ("send file --config absent.toml", "absent.toml"),
        ("receive file", "file"),
        ("receive file/below", "file"),
        ("receive in --loss 150%", "150%"),
        ("receive in --loss trace:absent.txt", "absent.txt"),
        ("receive in --link lag=1s", "lag"),
        ("receive in --max-size big", "'big' is not a size"),
        ("receive in --start-timeout 1", "--once"),
        ("receive - --json", "stdout"),
        ("serve missing", "missing"),
        ("serve file", "file"),
        ("demo missing.iso", "missing.iso"),
        ("demo --loss burst:10%", "burst"),
        ("demo --encoder rlnc", "simulator"),
        ("demo --window 0", "window"),
        ("keygen file", "file"),
    ],
)
def test_bad_input_exits_2_with_the_cause(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IDNC_INTERFACE", "127.0.0.1")
    Path("file").write_text("precious")
    assert run(line.split()) == 2
    out, err = capsys.readouterr()
    assert cause in err and not out
    assert Path("file").read_text() == "precious"


def test_a_taken_metrics_port_is_named(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        flags = ["--interface", "127.0.0.1", "--metrics-port", port]
        assert run(["receive", str(tmp_path), *flags]) == 2
    assert port in capsys.readouterr().err


@pytest.mark.parametrize("words", [["--help"], ["send", "--help"], ["receive", "in", "--json"]])
def test_a_closed_stdout_is_a_quiet_exit(idnc, words):
    reader, writer = os.pipe()
    os.close(reader)
    process = idnc(*words, stdout=writer)
    os.close(writer)
    assert [line for line in process.exits(1).err.splitlines() if "listening" not in line] == []


def test_journald_gets_priorities(monkeypatch, capfd):
    status = os.fstat(2)
    monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino}")
    run(["sned"])
    assert capfd.readouterr().err.startswith("<3>error: ")
    monkeypatch.setenv("JOURNAL_STREAM", "0:0")  # Inherited, but stderr leads elsewhere.
    run(["sned"])
    assert capfd.readouterr().err.startswith("error: ")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_keygen_writes_a_private_key(tmp_path):
    assert run(["keygen", str(tmp_path / "k")]) == 0
    assert (tmp_path / "k").stat().st_mode & 0o777 == 0o600
