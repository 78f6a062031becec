"""One block of packets from first transmission to last repair, without payloads."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from numpy.typing import ArrayLike

from idnc_net.coding.audience import Audience
from idnc_net.coding.bitrows import pack_rows
from idnc_net.coding.checked import checked_plan
from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.matrix import LossMatrix
from idnc_net.coding.registry import IDEAL_CODE, get_encoder
from idnc_net.errors import InputError

FEEDBACK_RHYTHMS = ("round", "slot")
_MAX_IDLE_ROUNDS = 20_000

Reporters = Callable[[list[int]], list[int]]
"""Of the receivers that report, those whose reports arrive."""


@dataclass(frozen=True)
class BlockResult:
    """What it took to repair one block."""

    transmissions: int
    """In the coded phase."""
    delay: float | None
    """The mean slot in which a loss was repaired; None if nothing was lost."""
    rounds: int
    """How often reports were asked for while something was still wanted."""
    coding_sets: list[CodingSet]
    """In the order sent. Empty for the ideal code, which has none."""


def run_block(
    lost: ArrayLike,
    packets: int,
    encoder: str | Encoder,
    feedback: str = "round",
    *,
    seed: int = 0,
    max_set_size: int | None = None,
) -> BlockResult:
    """Send one block over given losses: `lost[r][t]` says that receiver r misses transmission t.

    The first `packets` transmissions are the systematic phase. Past the table nothing is lost.
    """
    table = LossMatrix.from_array(lost).to_array()
    start = LossMatrix(packets, tuple(pack_rows(table[:, :packets])))
    missed = itertools.chain(pack_rows(table[:, packets:].T), itertools.repeat(0))
    return repair(start, missed, resolve(encoder), feedback, PlanOptions(None, seed, max_set_size))


def resolve(encoder: str | Encoder) -> Encoder | None:
    """The encoder; None for the ideal code."""
    return None if encoder == IDEAL_CODE else get_encoder(encoder)


def check_feedback(feedback: str) -> None:
    if feedback not in FEEDBACK_RHYTHMS:
        raise InputError(f"unknown feedback {feedback!r}; use round or slot")


def repair(
    start: LossMatrix,
    missed: Iterator[int],
    encoder: Encoder | None,
    feedback: str,
    options: PlanOptions,
    reporters: Reporters = list,
) -> BlockResult:
    """Send repairs until all is decoded. `missed` yields each slot's mask of who loses it.

    A round is planned for the receivers whose reports arrived; the others overhear it.
    """
    check_feedback(feedback)
    if encoder is None:
        return _ideal(start, missed, feedback, reporters)
    audience = Audience(start, encoder.storing)
    sent: list[CodingSet] = []
    rounds = last_progress = waited = 0
    while audience.waiting:
        rounds += 1
        _check_progress(rounds - last_progress, encoder.name)
        if not (heard := reporters(audience.waiting)):
            continue
        this_round = PlanOptions(options.time_limit, options.seed + rounds, options.max_set_size)
        for members, mask in checked_plan(encoder, audience.report(heard), this_round, feedback):
            sent.append(members)
            for _, decoded in audience.hear(mask, next(missed)):
                waited += len(sent) * decoded.bit_count()
                last_progress = rounds
    return BlockResult(len(sent), waited / start.losses if sent else None, rounds, sent)


def _ideal(
    start: LossMatrix, missed: Iterator[int], feedback: str, reporters: Reporters
) -> BlockResult:
    """Every reception is innovative, and a receiver decodes everything with its last one."""
    losses = start.need_counts()
    need = {receiver: count for receiver, count in enumerate(losses) if count}
    slot = rounds = last_progress = waited = 0
    while need:
        rounds += 1
        _check_progress(rounds - last_progress, IDEAL_CODE)
        longest = max((need[receiver] for receiver in reporters(list(need))), default=0)
        for lost in itertools.islice(missed, min(longest, 1) if feedback == "slot" else longest):
            slot += 1
            for receiver in [receiver for receiver in need if not lost >> receiver & 1]:
                need[receiver] -= 1
                last_progress = rounds
                if not need[receiver]:
                    del need[receiver]
                    waited += slot * losses[receiver]
    return BlockResult(slot, waited / sum(losses) if slot else None, rounds, [])


def _check_progress(idle_rounds: int, name: str) -> None:
    if idle_rounds > _MAX_IDLE_ROUNDS:
        raise InputError(
            f"nobody decoded anything in {_MAX_IDLE_ROUNDS:,} rounds of '{name}': "
            "either the link loses every useful repair or the encoder sends none"
        )
