import contextlib
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.errors import InputError
from idnc_net.study import parse_state, read_state
from tests.coding.brute_force import quick

TABLE = [[1, 0, 1], [0, 1, 1], [1, 0, 0]]
PLAIN = "1,0,1\n0,1,1\n1,0,0\n"
NAMED = "receiver,a,b,c\nZoë,1,0,1\nR2,0,1,1\nR3,1,0,0\n"
GRAPH = "p edge 4 3\ne 1 2\ne 2 3\ne 1 3\n"


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.replace(",", mark) for mark in (";", "\t", " ", "   ", " , ", "|", "")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,\n", "\r\r\n")),
        *(
            PLAIN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        PLAIN.replace("1", "1.0"),
        PLAIN.replace("1", "1.000000000000000000e+00").replace(",", " "),
        PLAIN.replace(",", ";").replace("1", "1,0"),
        PLAIN.replace("1", "TRUE").replace("0", "false"),
        PLAIN.replace("1", '"1"'),
        "Losses in the lab,,\n\n" + PLAIN,
        "Losses, 3 March\n" + PLAIN.replace(",", ";"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# by hand\n" + PLAIN,
        "Run of 1 March\n101\n011 # the far one\n100",
        "1,2,3\n" + PLAIN,
        ",1,2,3\nR1,1,0,1\nR2,0,1,1\nR3,1,0,0",
        "R1 1 0 1\nR2 0 1 1\nR3 1 0 0",
        "  1 2 3\nR1 1 0 1\nR2 0 1 1\nR3 1 0 0",
        ",,1,0,1\n,,0,1,1\n,,1,0,0",
        f"```csv\n{PLAIN}```\n",
        "| | 1 | 2 | 3 |\n|---|:---:|---|---|\n| R1 | 1 | 0 | 1 |\n|R2|0|1|1|\n|R3|1|0|0|",
        '// Monday\n# by hand\n{"R1": [1, 3], "R2": [2, 3], "R3": [1]}',
        '{"R1": [1, 3], "R2": ["2", 3.0], "R3": [1], "R4": []}',
        "[[1, 0, true], [0, 1, 1.0], [1, 0, 0]]",
        npy(np.array(TABLE, bool)),
        npy(np.asfortranarray(np.array(TABLE, ">f4"))),
    ],
)
def test_however_it_is_saved_the_state_is_the_same(data):
    state = parse_state(data.encode() if isinstance(data, str) else data)
    assert state.losses.to_array().tolist() == TABLE
    assert (state.packet_names, state.receiver_names) == (("1", "2", "3"), ("R1", "R2", "R3"))


@pytest.mark.parametrize(
    ("data", "packets", "receivers"),
    [
        (NAMED.encode("utf-16"), "a b c", "Zoë,R2,R3"),
        (NAMED.encode("cp1252"), "a b c", "Zoë,R2,R3"),
        (b"Monday\n" + NAMED.replace("Zoë", '"lab\n7"').encode(), "a b c", "lab 7,R2,R3"),
        (NAMED.encode().replace(b"R2", b"Ren\xe9"), "a b c", "Zoë,René,R3"),
        (b"a,b,c,Receiver\n1,0,1,x\n0,1,1,y\n1,0,0,z", "a b c", "x,y,z"),
        (b"a,host,b,c\n1,x,0,1\n0,y,1,1\n1,z,0,0", "a b c", "x,y,z"),
        (b"a,b,c\n" + PLAIN.encode(), "a b c", "R1,R2,R3"),
        (b",0,1,2\n0,1,0,1\n1,0,1,1\n2,1,0,0", "0 1 2", "0,1,2"),
        (b"1,1,0,1\n2,0,1,1\n3,1,0,0", "1 2 3", "1,2,3"),
        (b'{"x": ["a", "c"], "y": ["c", "b"], "z": ["a"]}', "a c b", "x,y,z"),
    ],
)
def test_names_are_kept(data, packets, receivers):
    state = parse_state(data)
    assert (" ".join(state.packet_names), ",".join(state.receiver_names)) == (packets, receivers)
    assert sorted(map(int.bit_count, state.losses.wants)) == [1, 2, 2]


def test_what_was_assumed_is_noted():
    assert "Windows-1252" in parse_state(NAMED.encode("cp1252")).notes[0]
    assert parse_state(b"\nMonday\n" + PLAIN.encode()).notes == ("skipped as a title: line 2",)


@pytest.mark.parametrize(
    "text",
    [
        "c note\nc\n\n" + GRAPH.replace("edge", "col"),
        GRAPH + "e 2 1\ne 3 2\ne 4 4\n",
        GRAPH.replace("4 3", "4 6").replace(" ", "\t").replace("\n", "\r\n"),
    ],
)
def test_dimacs_quirks(text):
    state = parse_state(text.encode("utf-8-sig"))
    assert state.losses.conflicts == (0b110, 0b101, 0b011, 0)
    assert state == parse_state(GRAPH.encode())


def test_only_losses_within_the_range_are_kept():
    for data in (b"00000\n01011\n10000", b'{"R2": [2, 4, 5], "R3": [1]}'):
        state = parse_state(data, (2, 4))
        assert (state.packet_names, state.receiver_names, state.total_packets) == (
            ("2", "4"),
            ("R2",),
            3,
        )
    with pytest.raises(InputError, match="within the file's 1:3"):
        parse_state(PLAIN.encode(), (4, 9))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"1,0,1\n\n0,1\n", "line 3 has 2 cells, but line 1 has 3"),
        (b"1,0\n0,1,1\n1,1,0", "line 2 has 3 cells, but line 1 has 2"),
        (b"1,0,1\n0,2,1\n", "line 2, column 2: '2'"),
        (b"1,x,1\n0,1,1\n", "line 1, column 2: 'x'"),
        (b"1,x,y,z\n0,1,1,0\n", "line 1, column 2: 'x'"),
        (b"x,0,1\n0,1,1\n", "line 1, column 1: 'x'"),
        (b"2,0,1\n", "line 1, column 1: '2'"),
        (b"0,1,2\n0,1,1\n", "line 1, column 3: .* put a letter"),
        (b"1,0,1\n10,1,1\n", "line 2, column 1: '10'"),
        (b"1,,1\n0,1,1\n", "line 1, column 2: an empty cell"),
        (b"a,b\n1,0,1,1\n", "line 1 has 2 cells"),
        (b"a,a\n1,0\n", "'a' appears twice"),
        (b"R1,1,0\n#2,0,1\n", "line 2: '#2' may be a name or a comment"),
        (b"R1,1,0\nR2,0,1\nTotal,1,1", "line 3: 'Total' looks like a sum"),
        (b"R1,1,0\nR2,1,1\nTotal,2,1", "line 3: 'Total' looks like a sum"),
        (b"a,host,b\n1,x,0\n0,y,?", "line 3, column 3: '\\?'"),
        (b"a,b,note\n1,0,x\n0,1,1", "line 2, column 3: 'x'"),
        (b"host,a,b\nx,1\ny,0", "give every named packet its values"),
        (NAMED.replace("R2", "R\0").encode(), "line 3 holds a zero byte"),
        (b'# note\n{"R1": [1],\n]', "line 3, column 1"),
        (b"packet,R1,R2\np1,1,0\np2,0,1", "transpose"),
        (b"0101\n01x1\n", "line 2: found 'x'"),
        (b"01x1\n0101\n", "line 1: found 'x'"),
        (b"0101\n011\n", "line 2: 3 packets"),
        (b'{"R1": [0, 1]}', "numbers from 1"),
        (b'{"R1": [1, 1]}', "packet 1 twice"),
        (b'{"R1": [1], "R1": [2]}', "appears twice"),
        (b'{"R1": [1, "n/a"]}', "among packet numbers"),
        (b'{"R1": [1],\n}', "line 2, column 1: bad JSON: remove the comma"),
        (b"[[1, 5], [2]]", "row 1"),
        (b"[" * 100_000, "too deeply"),
        (b"p edge 3 1\ne 1 4\n", "line 2: vertices are numbered from 1 to 3"),
        (b"p edge 3 3\ne 1 2\n", "cut short"),
        (b"e 1 2\n", "line 1: 'p edge"),
        (b"p edge 999999999 0\n", "past the limit"),
        (b"1,0\n" * 5000, "past the limit"),
        (b"1" * 40_000, "--packets FIRST:LAST"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (npy(np.array([[0, 0.5]])), "row 1, column 2: 0.5"),
        (npy(np.array([1, 0])), "shape"),
        (npy(np.array([[None]])), "holds object"),
        (npy(np.array(TABLE))[:-1], "length"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_files_are_refused_with_place_and_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        parse_state(data)


def test_errors_name_the_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read_state(tmp_path / "absent")
    (tmp_path / "bad.csv").write_text("1,0\n1\n")
    with pytest.raises(InputError, match=r"bad\.csv: line 2"):
        read_state(tmp_path / "bad.csv")


SAMPLES = [PLAIN, NAMED, GRAPH, "101\n011", '{"a": [1, 2], "b": [3]}', "[[1, 0], [0, 1]]"]


@quick
@given(
    st.sampled_from([*(text.encode() for text in SAMPLES), npy(np.array(TABLE, bool))]),
    st.lists(
        st.tuples(
            st.integers(0, 140),
            st.integers(0, 9),
            st.binary(max_size=2) | st.sampled_from([b",", b"\n", b'"', b"#", b"2", b" "]),
        )
    ),
)
def test_damaged_files_are_read_or_refused(data, edits):
    for place, cut, patch in edits:
        place %= len(data) + 1
        data = data[:place] + patch + data[place + cut :]
        with contextlib.suppress(InputError):
            state = parse_state(data)
            assert len(set(state.packet_names)) == len(state.packet_names) <= state.total_packets
