"""Traces and states take the same files, and no result is written over an input."""

import pytest

from idnc_net.channel.loss import parse_loss
from idnc_net.cli.main import run
from idnc_net.study import read_state

TABLE = [[1, 0, 1], [0, 1, 1], [1, 0, 0]]
WITH_NOTES = "host,a,b,c,note\nx,1,0,1,by the door\ny,0,1,1,\nz,1,0,0,far\n"
EMPTY_NOTES = "host,a,b,c,note\nx,1,0,1,\ny,0,1,1,\nz,1,0,0,\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IDNC_INTERFACE", "127.0.0.1")


@pytest.mark.parametrize(
    "text",
    [
        "x 101\ny 011\nz 100",
        "Monday\nreceiver,losses\nx,101\ny,011 # far\nz,100",
        'x:\t101\n"y"\t011\nz\t100',
        "x,1,0,1\ny,0,1,1\nz,1,0,0",
        "x,1,0,1\ny,0,1,1,far\nz,1,0,0",
        "host;a;rate;b;c\nx;1;0.67;0;1\ny;0;0.67;1;1\nz;1;0.33;0;0",
        WITH_NOTES,
        EMPTY_NOTES,
    ],
)
def test_names_titles_and_notes_leave_the_values_alone(text, tmp_path):
    (tmp_path / "t").write_text(text)
    state = read_state("t")
    assert [line.tolist() for line in parse_loss("trace:t").lines] == TABLE
    assert (state.losses.to_array().tolist(), state.receiver_names) == (TABLE, ("x", "y", "z"))


def test_digits_that_could_be_names_stay_values_in_a_trace(tmp_path):
    (tmp_path / "t").write_text("10 1\n11 0 1\n")
    assert [line.tolist() for line in parse_loss("trace:t").lines] == [[1, 0, 1], [1, 1, 0, 1]]


@pytest.mark.parametrize(
    "line",
    [
        "solve t",
        "simulate --loss trace:t --trials 1 --workers 1",
        "receive t/in --once --loss trace:t",
    ],
)
@pytest.mark.parametrize("text", [WITH_NOTES, EMPTY_NOTES])
def test_a_skipped_column_is_told_once(line, text, tmp_path, capsys):
    (tmp_path / "t").write_text(text)
    run(line.split())
    assert capsys.readouterr().err.count("skipped for holding no 0 or 1: column 5") == 1


@pytest.mark.parametrize(
    "line",
    [
        "solve t.svg --plot t.svg",
        "simulate --loss trace:t.svg --trials 1 --workers 1 --csv ./t.svg",
        "send t.svg --record t.svg --wait 0.1",
    ],
)
def test_an_input_is_not_written_over(line, tmp_path, capsys):
    (tmp_path / "t.svg").write_text("101\n011\n")
    assert run(line.split()) == 2
    assert "would destroy the input" in capsys.readouterr().err
    assert (tmp_path / "t.svg").read_text() == "101\n011\n"


def test_figures_checks_its_last_file_before_any_work(tmp_path, capsys):
    (tmp_path / "7-window-size.csv").mkdir()
    assert run(["figures", ".", "--trials", "1", "--workers", "1"]) == 2
    assert "is a directory" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 1
