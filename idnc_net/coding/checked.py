"""Calls an encoder and checks what it returns, for the simulator and the live sender alike."""

import operator
from collections.abc import Iterable

from idnc_net.coding.encoder import CodingSet, Encoder, PlanOptions
from idnc_net.coding.matrix import LossMatrix
from idnc_net.errors import InputError

_BUILT_IN = "idnc_net.coding."


def checked_plan(
    encoder: Encoder, matrix: LossMatrix, options: PlanOptions, feedback: str = "round"
) -> list[tuple[CodingSet, int]]:
    """Return an encoder's next sets, each with its mask. A faulty plan raises InputError."""
    built_in = type(encoder).__module__.startswith(_BUILT_IN)
    try:
        if feedback == "slot":
            sets = [encoder.next_set(matrix, options)]
        else:
            sets = list(encoder.plan(matrix, options) or ())
    except Exception as error:
        if built_in or isinstance(error, MemoryError):
            raise
        raise InputError(f"the encoder '{encoder.name}' raised {_described(error)}") from error
    if not sets:
        raise InputError(f"the encoder '{encoder.name}' planned nothing while packets are wanted")
    plan = [_checked(members, matrix.packets, encoder.name) for members in sets]
    if encoder.strict and not built_in:  # Ours are tested for this, and their plans are long.
        _check_strict(plan, matrix, encoder.name)
    return plan


def _described(error: Exception) -> str:
    """The error, with the innermost place that it passed outside this package."""
    import traceback

    places = [
        f" at {frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("idnc_net.")
    ]
    return f"{type(error).__name__}{places[-1] if places else ''}: {error}"


def _check_strict(plan: list[tuple[CodingSet, int]], matrix: LossMatrix, name: str) -> None:
    """A plan that passes repairs something, so a mistake cannot keep a sender busy for ever."""
    for members, mask in plan:
        if any((wants & mask).bit_count() > 1 for wants in matrix.wants):
            raise InputError(
                f"the encoder '{name}' put conflicting packets in the set {members!r:.80}; "
                "if it means to, it must say `strict = False`"
            )
    wanted = matrix.wanted
    if not any(mask & wanted for _, mask in plan):
        raise InputError(f"the encoder '{name}' planned no wanted packet")


def _checked(members: Iterable[int], packets: int, name: str) -> tuple[CodingSet, int]:
    try:
        numbers = tuple(sorted(map(operator.index, members)))
    except TypeError:
        numbers = ()
    if numbers and numbers[0] >= 0 and numbers[-1] < packets:
        mask = sum([1 << packet for packet in numbers])
        if mask.bit_count() == len(numbers):
            return numbers, mask
    raise InputError(
        f"the encoder '{name}' returned {members!r:.80}; "
        f"a coding set holds one or more distinct packets from 0 to {packets - 1}"
    )
