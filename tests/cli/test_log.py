"""What is kept, replaced and dropped while output is blocked."""

import io
import json
import sys
import threading

import pytest

from idnc_net.cli.output import log


class Gate(io.BytesIO):
    """A file whose writes wait until it is opened."""

    def __init__(self):
        super().__init__()
        self.opened = threading.Event()

    def write(self, data):
        assert self.opened.wait(60)
        return super().write(data)


@pytest.fixture
def written(monkeypatch):
    """Calls a function while a stream is blocked, and returns the lines that come out later."""

    def run(stream, write):
        gate = Gate()
        with monkeypatch.context() as patch:
            patch.setattr(sys, stream, io.TextIOWrapper(gate, encoding="utf-8"))
            patch.setattr(log, "_EXIT_SECONDS", 60)
            log.start_queueing(lambda error: None)
            write()
            gate.opened.set()
            log.finish(failed=False)
            return gate.getvalue().decode().splitlines()

    return run


def test_lines_past_the_bound_are_counted_in_one_line_and_an_error_still_fits(written):
    def write():
        for number in range(20_000):
            log.info(f"{number:050}")
        log.error("the end")

    *kept, note, last = written("stderr", write)

    assert list(map(int, kept)) == list(range(len(kept)))
    assert note.startswith(f"warning: {20_000 - len(kept):,} log lines were dropped")
    assert last == "error: the end"


def test_a_flood_of_debug_lines_leaves_room_for_the_ordinary_log(written):
    def write():
        for number in range(20_000):
            log.debug(f"{number:050}")
        log.info("listening")

    *_, note, last = written("stderr", write)
    assert "log lines were dropped" in note and last == "listening"


def test_progress_is_replaced_and_results_outlast_other_events(written):
    def write():
        for number in range(3000):
            log.print_json({"event": "notice", "message": "x" * 1000})
            log.print_json({"event": "progress", "transfer": "a", "done": number})
            log.print_json({"event": "result", "number": number})
        log.print_json({"ok": True})

    *events, summary = map(json.loads, written("stdout", write))

    def of(kind):
        return [event for event in events if event["event"] == kind]

    assert [event["number"] for event in of("result")] == list(range(3000))
    assert len(of("progress")) <= 2 and of("progress")[-1]["done"] == 2999
    (dropped,) = of("dropped")
    assert (dropped["events"], dropped["results"]) == (3000 - len(of("notice")), 0)
    assert summary == {"ok": True}


def test_dropped_results_are_counted_in_the_stream(written):
    def write():
        for _ in range(20):
            log.print_json({"event": "result", "names": "x" * 2**20})

    *kept, dropped = map(json.loads, written("stdout", write))
    assert dropped["results"] == dropped["events"] == 20 - len(kept) > 0
