import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.channel import trace
from idnc_net.channel.trace import TraceWriter
from idnc_net.errors import InputError, TransferError


def parse_trace(data):
    return np.stack(trace.parse_trace(data).rows)


def read_trace(path):
    return np.stack(trace.read_trace(path).rows)


def read_trace_lines(path):
    return trace.read_trace(path, ragged=True).rows


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text", ["001\n110", "001\r\n110\r\n", "\n001 \r\r110\n\n", "# Büro\n0,0,1\n1;1;0 # far\n"]
)
def test_a_trace_reads_the_same_however_it_was_saved(text, encoding):
    assert parse_trace(text.encode(encoding)).tolist() == [[0, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"001\n\n0x1", "line 3: found 'x' for packet 2"),
        (b"001\n01", "line 2: 2 packets, but line 1 has 3"),
        (b"0.0,0.5", "column 2: '0.5'"),
        (b"1.00011E+11", r"found '1\.00011E"),
        (b"0,,1\n,1,1", "line 1, column 2: an empty cell"),
        (b"0\t\t1", "line 1, column 2: an empty cell"),
        (b"0,1\n#DIV/0!,1", "line 2, column 1: '#DIV/0!'"),
        (b"0;#N/A", "line 1, column 2: '#N/A'"),
        (b"a 0101\nb 01x1\nc 0101", "line 2: found 'x' for packet 3"),
        (b"far-receiver 01x1\nb 0101", "line 1: found 'x' for packet 3"),
        (b"\n# nothing\n", "empty"),
    ],
)
def test_a_bad_trace_names_line_and_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        parse_trace(data)


@pytest.mark.parametrize(
    "text", ['"0","1"\n"1","0"', "0.0,1.0,,\n,,,\n1.00E+00,0", "FALSE;TRUE\ntrue;false"]
)
def test_cells_may_be_spelled_as_spreadsheets_do(text):
    assert parse_trace(text.encode()).tolist() == [[0, 1], [1, 0]]


def test_replayed_lines_may_differ_in_length_unless_they_are_a_table(tmp_path):
    (path := tmp_path / "losses").write_text("001\n10\n")
    assert [line.tolist() for line in read_trace_lines(path)] == [[0, 0, 1], [1, 0]]
    path.write_text("0,0,1\n1,0,\n")
    with pytest.raises(InputError, match="line 2 has 2 cells"):
        read_trace_lines(path)


def test_a_trace_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "MAX_TRACE_BYTES", 10)
    (tmp_path / "long").write_text("0" * 11)
    with pytest.raises(InputError, match="limit"):
        read_trace(tmp_path / "long")


def test_measured_traces_are_read():
    if "IDNC_TEST_DATA" not in os.environ:
        pytest.skip("IDNC_TEST_DATA is not set")
    paths = list(Path(os.environ["IDNC_TEST_DATA"], "traces").glob("*.txt"))
    assert paths
    for path in paths:
        assert read_trace(path).sum() == path.read_text().count("1")


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(1, 5), st.lists(st.integers(1, 70), min_size=1, max_size=4))
def test_what_is_recorded_is_read_back(tmp_path_factory, receivers, windows):
    path = tmp_path_factory.mktemp("trace") / "losses.txt"
    lost = np.random.default_rng(receivers).random((receivers, sum(windows))) < 0.3
    writer = TraceWriter(path)
    for window in np.split(lost, np.cumsum(windows)[:-1], axis=1):
        masks = [sum(1 << int(k) for k in np.flatnonzero(row)) for row in window]
        writer.add(window.shape[1], reversed(list(enumerate(masks))))
    assert not path.exists()

    assert writer.close()

    assert read_trace(path).tolist() == lost.tolist()
    assert list(path.parent.iterdir()) == [path]


def test_a_receiver_that_was_absent_keeps_its_loss_rate_and_its_columns(tmp_path):
    writer = TraceWriter(tmp_path / "losses.txt")
    writer.add(4, [(0, 0b0001)])
    writer.add(9, [])
    writer.add(2, [(0, 0b00), (7, 0b10)])
    writer.close()

    assert (tmp_path / "losses.txt").read_text() == "100000\n010101\n"


def test_recording_nothing_leaves_an_older_trace(tmp_path):
    (path := tmp_path / "losses.txt").write_text("01\n")
    assert not TraceWriter(path).close()
    assert path.read_text() == "01\n"


@pytest.mark.parametrize("name", ["missing/losses.txt", ".", "x" * 300])
def test_a_place_that_cannot_be_written_is_refused_up_front(tmp_path, name):
    with pytest.raises(InputError, match="cannot record"):
        TraceWriter(tmp_path / name)


def test_a_failure_to_finish_is_told_and_leaves_nothing_behind(tmp_path):
    writer = TraceWriter(path := tmp_path / "losses.txt")
    writer.add(2, [(0, 1)])
    path.mkdir()

    with pytest.raises(TransferError, match=r"losses\.txt"):
        writer.close()
    assert list(tmp_path.iterdir()) == [path]
