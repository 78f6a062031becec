"""The look that all plots share."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from idnc_net.study.output import replacing

# Okabe and Ito's palette, which colour-blind readers can tell apart, and a few more.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#7B3294",
    "#8C510A",
    "#999933",
    "#555555",
)
_STYLE: Any = {
    "text.parse_math": False,  # A name may hold a dollar sign.
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.markersize": 4,
}


@contextlib.contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches, saved on leaving. No window or display is involved."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), dpi=100, layout="constrained")
        yield figure
        with replacing(path) as partial:
            figure.savefig(partial)
