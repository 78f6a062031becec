import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.datagrams import Batch
from idnc_net.protocol.discovery import presence
from idnc_net.protocol.discovery.presence import RECEIVER, TO_GROUP, TO_SOURCE, Query, Responder
from idnc_net.protocol.discovery.survey import Series, Socket, Survey
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire.inbox import Control, Inbox
from idnc_net.protocol.wire.outbox import Outbox

KEY = bytes(range(32))
ASKER, DAEMON = ("192.0.2.1", 7369), ("192.0.2.7", 50_000)
either_key = pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])


def batch_of(rows, source, now=0.0):
    return Batch.of([(rows.tobytes(), source, now)])


class Daemon:
    def __init__(self, key=None, name="lab-07", counters=0):
        self.inbox, self.outbox = Inbox(key, "from sender"), Outbox(key, "to sender")
        self.responder = Responder(self.outbox, Endpoint(name=name, key=key), RECEIVER, 2**64 - 1)
        self.counters = counters

    def hears(self, rows, now=0.0):
        for control in self.inbox.sort(batch_of(rows, ASKER)):
            assert isinstance(control, Control)
            self.responder.handle(control, now, active=self.counters, drops=self.counters)
        replies = list(self.outbox.transmits)
        self.outbox.transmits.clear()
        return replies


@either_key
def test_the_counts_in_an_answer_tell_the_two_directions_apart(key):
    daemon, survey = Daemon(key), Survey(key, 1)

    for number in range(10):
        query = survey.query(Series.REPORT, number)
        if number not in (0, 1, 2):
            (reply,) = daemon.hears(query)
            assert reply.to == ASKER
            if number != 5:
                survey.handle_batch(Socket.REPORT, batch_of(reply.rows, DAEMON, number + 0.25))
                survey.handle_batch(Socket.REPORT, batch_of(reply.rows, DAEMON, number + 0.5))

    (seen,) = survey.stations.values()
    assert (seen.latest.name, seen.address, seen.round_trip) == ("lab-07", "192.0.2.7", 0.25)
    assert survey.sent[Series.REPORT] == 10
    assert (seen.heard(Series.REPORT), seen.returned(Series.REPORT)) == (7, 6)
    assert (b"lab-07" in reply.rows.tobytes()) == (key is None)


@either_key
def test_an_answer_to_the_group_is_readable_by_other_receivers_and_draws_nothing(key):
    survey, other = Survey(key, 1), Daemon(key)

    (reply,) = Daemon(key).hears(survey.query(Series.ECHO, 0))
    survey.handle_batch(Socket.GROUP, batch_of(reply.rows, DAEMON))

    assert (reply.to, len(survey.stations)) == (None, 1)
    assert (other.hears(reply.rows), other.inbox.malformed) == ([], 0)


@either_key
@pytest.mark.parametrize("size", [1200, 1252, 1472])
def test_a_probe_has_the_size_asked_for_and_is_only_counted(key, size):
    probe = Survey(key, 1).query(Series.FULL, 0, size)
    assert (probe.size, Daemon(key).hears(probe)) == (size, [])


@settings(derandomize=True, deadline=None)
@given(st.integers(0, presence.QUERY_PADDING), st.sampled_from([TO_SOURCE, TO_GROUP]), st.text())
def test_an_answer_is_never_larger_than_its_query(padding, mode, name):
    query = Outbox(KEY, "from sender").frame(1, Query(0, 0, mode, bytes(padding)))
    assert all(reply.rows.size <= query.size for reply in Daemon(KEY, name).hears(query))


def test_the_usual_padding_is_enough_for_the_largest_answer():
    largest = presence.Present(
        65_535, 2**64 - 1, "n" * 64, "r" * 16, 65_535, *[(65_535,) * presence.SERIES] * 2, 99, 2**40
    )
    assert len(largest.encode()) <= len(Query(0, 0, 0, bytes(presence.QUERY_PADDING)).encode())


def test_answers_are_rate_limited_however_many_ask():
    daemon, outbox = Daemon(), Outbox(None, "from sender")
    query = Query(0, 0, TO_SOURCE, bytes(presence.QUERY_PADDING))

    replies = sum(len(daemon.hears(outbox.frame(n, query), n / 1000)) for n in range(2000))

    assert replies == pytest.approx(presence.REPLY_BURST + 2 * presence.REPLIES_PER_SECOND, abs=1)


def test_an_answer_to_another_run_is_ignored():
    ours, theirs = Survey(None, 1), Survey(None, 2)
    ours.query(Series.ECHO, 0)

    (reply,) = Daemon().hears(theirs.query(Series.ECHO, 0))
    ours.handle_batch(Socket.GROUP, batch_of(reply.rows, DAEMON))

    assert ours.stations == {}
