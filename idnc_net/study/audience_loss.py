"""The loss models of a whole audience, and the losses of one trial."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from idnc_net.channel.loss import IndependentLoss, LossModel, TraceLoss, parse_loss
from idnc_net.channel.table import MAX_RECEIVERS
from idnc_net.coding.bitrows import pack_rows
from idnc_net.coding.matrix import LossMatrix
from idnc_net.errors import InputError

_REPEATED = re.compile(r"(\d{1,9})x(.+)")

_Draw = Callable[[int], NDArray[np.bool_]]


def parse_audience_loss(spec: str | float) -> list[LossModel]:
    """A model per receiver, from loss specs joined by commas. `3xSPEC` stands for three of them.

    A trace stands for as many receivers as it has lines.
    """
    text = str(spec).strip()
    whole_path = text.startswith("trace:") and os.path.exists(re.sub(r":\d+$", "", text[6:]))
    models: list[LossModel] = []
    for part in [text] if whole_path else text.split(","):
        repeated = _REPEATED.fullmatch(part.strip())
        count, model = (
            (int(repeated[1]), parse_loss(repeated[2])) if repeated else (1, parse_loss(part))
        )
        group = (
            [replace(model, lines=(line,)) for line in model.lines]
            if isinstance(model, TraceLoss)
            else [model]
        )
        if not 1 <= count <= (MAX_RECEIVERS - len(models)) // len(group):
            raise InputError(f"a loss list describes 1 to {MAX_RECEIVERS:,} receivers")
        models += group * count
    for number, model in enumerate(models, 1):
        if model.mean >= 1:
            raise InputError(
                f"with loss {text!r} receiver {number} gets nothing and never finishes"
            )
    return models


def draw_trial(
    models: Sequence[LossModel], packets: int, rng: np.random.Generator, first: bool
) -> tuple[LossMatrix, Iterator[int]]:
    """The state after the systematic phase, and the masks of who misses each later slot.

    Traces start at their beginning in the `first` trial, and later at one random column.
    """
    draw = _drawer(models, rng, 0 if first else int(rng.integers(1 << 40)))

    def missed() -> Iterator[int]:
        while True:
            yield from pack_rows(draw(max(32, packets // 8)).T)

    return LossMatrix(packets, tuple(pack_rows(draw(packets)))), missed()


def _drawer(models: Sequence[LossModel], rng: np.random.Generator, column: int) -> _Draw:
    if all(isinstance(model, IndependentLoss) for model in models):
        # A generator per receiver would cost more than a small trial does.
        rates = np.array([model.mean for model in models])
        return lambda count: (rng.random((count, len(rates))) < rates).T
    processes = []
    for model, own in zip(models, rng.spawn(len(models)), strict=True):
        processes.append(model.process(own, 0))
        if isinstance(model, TraceLoss):
            processes[-1].draw(column % len(model.lines[0]))
    return lambda count: np.stack([process.draw(count) for process in processes])
