"""Builds a receiver's reports, in as many datagrams as they take."""

from dataclasses import replace

from idnc_net.protocol import limits
from idnc_net.protocol.receiver.intake.base import Intake
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Nack, Poll, Reading, Report, Step

_NEED_RANGES = 16
_FIXED = 330
"""More than a report takes besides its ranges and nacks."""
_PER_BOUND, _PER_NACK = 9, 16


def build_reports(
    token: int, intake: Intake, poll: Poll | None, reading: Reading | None
) -> list[Report]:
    """The intake's whole state; with a poll, also the NACKs that answer it."""
    need = intake.layout.rounded_up(intake.need, _NEED_RANGES)
    done: tuple[int, ...] = ()
    if poll is not None and len(need) < len(intake.need.bounds):
        # `need` had to be rounded up, so name what is done among the windows in question.
        asked = (intake.layout.needed_as(question.window) for question in poll.ask)
        done = tuple(Spans.of(index for index in asked if index not in intake.need).bounds)
    nacks, heard, totals = intake.answers(poll)
    first = Report(
        token,
        intake.step,
        poll=None if poll is None else poll.number,
        need=need,
        done=done,
        nacks=tuple(nacks),
        heard=heard,
        totals=totals,
        reading=reading,
        gained=intake.gained,
        jumbo=intake.jumbo,
        ordered=intake.ordered,
        partial=intake.partial,
        comparing=intake.comparing,
        held=intake.size if intake.partial or intake.comparing else 0,
    )
    groups: list[list[Nack]] = [[]]
    room = codec.MAX_CONTROL_BODY - _FIXED - _PER_BOUND * (len(need) + len(done))
    for nack in nacks:
        size = _PER_NACK + len(nack.wants)
        if size > room:
            groups.append([])
            room = codec.MAX_CONTROL_BODY - _FIXED // 2
        groups[-1].append(nack)
        room -= size
    if len(groups) == 1:
        return [first]
    bare = Report(token, first.step, first.poll, heard=first.heard)
    rest = [replace(bare, nacks=tuple(group)) for group in groups[1:]]
    return [replace(first, nacks=tuple(groups[0])), *rest]


def build_last_report(step: Step, reason: str | None, intake: Intake | None) -> Report:
    """The report that ends a transfer. It gets its token each time that it is sent."""
    report = Report(0, step, reason=limits.fit_reason(reason))
    return report if intake is None else intake.finish_report(report)
