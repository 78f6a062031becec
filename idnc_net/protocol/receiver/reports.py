"""Builds a receiver's reports, in as many datagrams as they take."""

from dataclasses import replace

from idnc_net.protocol import limits
from idnc_net.protocol.receiver.intake.base import Intake
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Answer, Poll, Reading, Report, Stage
from idnc_net.protocol.wire.schema import fit_text

_NEED_RANGES = 16
_FIXED = 200
"""More than a report takes besides its ranges and answers."""
_PER_BOUND, _PER_ANSWER = 9, 16


def build_reports(
    token: int, intake: Intake, poll: Poll | None, reading: Reading | None
) -> list[Report]:
    """The intake's whole state; with a poll, also the answers to it."""
    need = intake.need.covering(_NEED_RANGES)
    done: tuple[int, ...] = ()
    if poll is not None and len(need) < len(intake.need.bounds):
        # `need` had to be rounded up, so name what is done among the windows in question.
        done = tuple(Spans.of(q.window for q in poll.ask if q.window not in intake.need).bounds)
    first = Report(
        token,
        intake.stage,
        poll=None if poll is None else poll.number,
        need=need,
        done=done,
        reading=reading,
        gained=intake.gained,
        ordered=intake.ordered,
        partial=intake.partial,
    )
    answers = [] if poll is None else intake.answers(poll)
    if not answers:
        return [first]
    groups: list[list[Answer]] = [[]]
    room = wire.MAX_CONTROL_BODY - _FIXED - _PER_BOUND * (len(need) + len(done))
    for answer in answers:
        size = _PER_ANSWER + len(answer.wants)
        if size > room:
            groups.append([])
            room = wire.MAX_CONTROL_BODY - _FIXED // 2
        groups[-1].append(answer)
        room -= size
    rest = [Report(token, first.stage, first.poll, answers=tuple(group)) for group in groups[1:]]
    return [replace(first, answers=tuple(groups[0])), *rest]


def build_last_report(
    token: int, stage: Stage, reason: str | None, intake: Intake | None
) -> Report:
    """The report that ends a transfer, with what the sender's operator should know of it."""
    notice = None
    if intake is not None and intake.notices:
        message = "; ".join(each.message for each in intake.notices)
        notice = intake.notices[0].code, fit_text(message, limits.MAX_REASON_BYTES)
    return Report(
        token,
        stage,
        reason=reason and fit_text(reason, limits.MAX_REASON_BYTES),
        assumed=intake.assumed_bytes if intake and stage == Stage.COMPLETE else None,
        notice=notice,
    )
