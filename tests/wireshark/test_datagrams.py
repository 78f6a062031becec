"""The dissector on the frozen vectors of version 1, and on datagrams that are damaged or new."""

import random
import zlib
from pathlib import Path

import msgpack

from idnc_net.protocol.wire.codec import as_rows, data_datagrams
from tests.wireshark.tshark import dissect, write_capture

_ROOT = Path(__file__).parents[2]
_FILES = [_ROOT / "tests/security" / name for name in ("version_one.txt", "feature_vectors.txt")]
_LINES = [line for file in _FILES for line in file.read_text().splitlines()]
VECTORS = {
    name: bytes.fromhex(digits)
    for name, digits in (line.split() for line in _LINES if not line.startswith("#"))
    if bytes.fromhex(digits)[:3] in (b"IN\1", b"IS\1", b"IM\1")
}
MESSAGES = {n: msgpack.unpackb(v[16:]) for n, v in VECTORS.items() if v.startswith(b"IN\1\0")}
OTHER_PORT = 41234


def control(message) -> bytes:
    prefix, body = VECTORS["end"][:12], msgpack.packb(message)
    return prefix + zlib.crc32(prefix + body).to_bytes(4, "little") + body


def test_the_vectors_are_found_on_any_port_and_read_as_they_were_written(tmp_path):
    scalars = [
        (name, f"{message['type']}.{key}", value)
        for name, message in MESSAGES.items()
        for key, value in message.items()
        if key != "type" and not isinstance(value, list)
    ]
    fields = {"transfer", "checksum.status", "malformed", "unknown", "nack.packet", "nonce", "tag"}
    fields |= {"report.reading.local_drops", "poll.ask.size", *(field for _, field, _ in scalars)}
    capture = write_capture(tmp_path / "vectors", VECTORS.values(), OTHER_PORT)
    frames = dict(zip(VECTORS, dissect(capture, *fields), strict=True))

    for name, frame in frames.items():
        assert frame["transfer"] == ["0x0807060504030201"], name
        assert frame["checksum.status"] == (["1"] if VECTORS[name][:2] == b"IN" else []), name
        assert not frame["malformed"] and not frame["unknown"], name
    for name, field, value in scalars:
        (shown,) = frames[name][field]
        read = {
            bool: lambda text: text in ("1", "True"),
            int: lambda text: int(text, 0),
            bytes: bytes.fromhex,
            str: str,
        }[type(value)]
        assert read(shown) == value, field
    expected = {
        "announce": 'Announce name="sénder" content="files" size=4294967296 receivers=2',
        "poll": "Poll number=8 open=5-6 ask=5",
        "report": 'Report stage=data poll=8 reason="why" ACK 0-4,7 NACK 5:1-2,9 6:busy',
        "bare-report": "Report stage=joined",
        "data": "Data window=5 packet=2",
        "list": "Repair window=5 XOR of 1,9",
        "bitmap": "Repair window=5 XOR of 1,9",
        "sealed-list": "Sealed repair",
        "mismatch": "Mismatch: the answerer has a different key",
        "welcome-uses": "Welcome member=3 packet_size=1384 window=4096 uses=bundles,gaps,index",
        "poll-tables": "Poll number=9 open=12 ask=12(gathered)",
        "query-gaps": "Query-gaps start=16384 first=12",
        "report-gaps": "Report stage=data gaps=16384-32767,65536-65539",
    }
    assert {name: frames[name]["info"] for name in expected} == expected
    assert frames["report"]["nack.packet"] == ["1", "2", "9"]
    assert frames["report"]["report.reading.local_drops"] == ["5"]
    assert frames["poll"]["poll.ask.size"] == ["1500"]
    sealed, frame = VECTORS["sealed-data"], frames["sealed-data"]
    assert (frame["nonce"], frame["tag"]) == ([sealed[12:24].hex()], [sealed[-16:].hex()])


def test_new_fields_damage_and_merged_datagrams_are_shown_for_what_they_are(tmp_path):
    answer = [3, 3, bytes.fromhex("01 0100 0300 0900 0a00"), "more"]
    news = {"a": [-1, -(2**40), 1.5, None, False], "b": b"\xff", "c": msgpack.ExtType(1, b"\2")}
    data, repair, sealed = VECTORS["data"], VECTORS["list"], VECTORS["sealed-data"]
    cases = {
        "Report stage=complete ACK 0+ NACK 3:1-2,9": control(
            {"type": "report", "stage": 5, "need": [], "answers": [answer], "news": news}
        ),
        "Greeting": control({"type": "greeting", "to": "all"}),
        "Report [Malformed]": control({"type": "report", "stage": "three"}),
        "Data window=5 packet=2 [Bad checksum]": data[:-1] + b"!",
        'End reason="cancelle!" [Bad checksum]': VECTORS["end"][:-1] + b"!",
        "Data window=5 packet=2 [Cut off by the capture]": (data, 26),
        "Version 2": b"IN\2" + data[3:],
        "3 datagrams: Repair window=5 XOR of 1,9 ... Data window=5 packet=2": 2 * repair + data,
        "4 datagrams: Sealed data ... Sealed data": 4 * sealed,
    }
    frames = dissect(write_capture(tmp_path / "cases", cases.values()), "unknown")

    assert [frame["info"] for frame in frames] == list(cases)
    assert frames[0]["unknown"] == [
        'place 3 = "more"',
        'news = {"a": [-1, -1099511627776, 1.5, nil, false], "b": 0xFF, "c": 0x0102}',
    ]
    assert frames[1]["unknown"] == ['to = "all"']


def test_the_fields_that_came_after_the_vectors_have_filters_too(tmp_path):
    join, welcome = MESSAGES["join"] | {"features": 3}, MESSAGES["welcome"] | {"features": 1}
    report = MESSAGES["report"] | {"assumed": 7, "notice": ["displaced", "1 entry"]}
    capture = write_capture(tmp_path / "later", map(control, [join, welcome, report]))
    fields = ["join.features", "welcome.features", "report.assumed", "report.notice", "unknown"]

    frames = dissect(capture, *fields)

    shown = [[value for field in fields for value in frame[field]] for frame in frames]
    assert shown == [["3"], ["1"], ["7", '["displaced", "1 entry"]']]


def test_the_kind_of_a_window_is_known_once_its_transfers_welcome_has_passed(tmp_path):
    def data(window, transfer=0x0807060504030201):
        return data_datagrams(transfer, window, 0, as_rows(b"x")).tobytes()

    welcome = VECTORS["welcome-uses"]  # One window of manifest, and three of the stream.
    datagrams = [data(5), welcome, *map(data, [0, 1, 3, 5, 7, 9, 11, 12, 99]), data(5, transfer=1)]
    datagrams += [VECTORS["poll-tables"], VECTORS["report-gaps"], VECTORS["join-features"]]
    fields = "window.kind", "poll.tables.length", "report.gaps.end", "feature"
    *packets, poll, report, join = dissect(write_capture(tmp_path / "kinds", datagrams), *fields)

    kinds = "- - manifest plain plain packed packed index index gathered gathered -"
    assert [(frame["window.kind"] or ["-"])[0] for frame in packets] == kinds.split()
    assert packets[5]["info"] == "Data window=5(packed) packet=0"
    assert (poll["poll.tables.length"], report["report.gaps.end"]) == (["85"], ["100000"])
    assert join["feature"] == ["assumed", "bundles", "gaps", "index", "dry-run"]


def random_value(chance: random.Random, depth: int = 0):
    plain = [0, 1, 5, 2**16, 2**63, 2**64 - 1, -1, 0.5, None, True, "", "%s\0é", b"", b"\1\0"]
    plain += [chance.randbytes(chance.randrange(12)), b"\1\0\0\xff\xff", {}, {1: 2}]
    if depth < 3 and chance.random() < 0.5:
        return [random_value(chance, depth + 1) for _ in range(chance.randrange(7))]
    return chance.choice(plain)


def junk(chance: random.Random, rounds: int):
    """Every vector cut at every length, by its sender and by the capture, and then altered."""
    for name, vector in VECTORS.items():
        if not name.startswith("sealed-") or name == "sealed-data":
            for length in range(len(vector)):
                yield from (vector[:length], (vector, length))
    for length in range(3 * len(VECTORS["list"])):
        yield 3 * VECTORS["list"], length
    for _ in range(rounds):
        altered = bytearray(chance.choice(list(VECTORS.values())) * chance.choice([1, 1, 3]))
        for _ in range(chance.randint(1, 4)):
            altered[chance.randrange(2, len(altered))] = chance.randrange(256)
        yield bytes(altered)
        message = chance.choice([*MESSAGES.values(), *[MESSAGES["report"]] * 5])
        yield control(message | {chance.choice(list(message)): random_value(chance)})
    yield VECTORS["end"][:16] + b"\x91" * 60000
    yield VECTORS["end"][:16] + b"\xdf\xff\xff\xff\xff"
    yield VECTORS["bitmap"] + b"\xff" * 60000
    yield control({"type": "report", "answers": [[0, 0, b"\1\0\0\xff\xff"]] * 100})


def test_junk_raises_no_lua_error_and_nothing_else_is_claimed(tmp_path):
    chance = random.Random(1)
    datagrams = list(junk(chance, 1000))
    frames = dissect(write_capture(tmp_path / "junk", datagrams), "malformed", "cut")
    assert len(frames) == len(datagrams)
    for datagram, frame in zip(datagrams, frames, strict=True):
        if isinstance(datagram, tuple) and datagram[0] in VECTORS.values() and datagram[1] >= 2:
            assert frame["cut"] and not frame["malformed"], datagram

    dns_query = b"IN\1\0\0\1\0\0\0\0\0\0\7example\0\0\1\0\1"  # Its id and flags are our prefix.
    foreign = [dns_query, b"INVITE sip:someone", b"IMAGE 12 x 4", b"ISO 9660" * 9]
    foreign += [chance.randbytes(length) for length in range(100)]
    cut = [(vector, length) for vector in VECTORS.values() for length in range(len(vector))[:30]]
    capture = write_capture(tmp_path / "foreign", foreign + cut, OTHER_PORT)
    claimed = [bool(frame["magic"]) for frame in dissect(capture, "magic")]
    assert not any(claimed[: len(foreign)]) and any(claimed[len(foreign) :])
