"""Draws the README's picture: three different losses, and one XOR that repairs them all.

python -m tools.theory.idea docs/img/idea.png
"""

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch

from idnc_net.study.plots.canvas import COLOURS, drawing

PACKETS = "ABC"
INK = "#222222"


def packet(axes: Axes, x: float, y: float, name: str, lost: bool = False) -> None:
    colour = COLOURS[PACKETS.index(name)]
    style = {"facecolor": "white", "linestyle": "--"} if lost else {"facecolor": colour}
    axes.add_patch(
        FancyBboxPatch(
            (x - 0.24, y - 0.24), 0.48, 0.48, "round,pad=0.06", edgecolor=colour, **style
        )
    )
    if lost:
        write(axes, x, y, "lost", color=colour, fontsize=10)
    else:
        write(axes, x, y, name, color="white", fontweight="bold")


def write(axes: Axes, x: float, y: float, text: str, **style: object) -> None:
    axes.text(x, y, text, **{"ha": "center", "va": "center", "color": INK, "fontsize": 13, **style})


def arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    axes.annotate(
        "", end, start, arrowprops={"arrowstyle": "-|>", "color": "0.45", "linewidth": 1.3}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    with drawing(parser.parse_args().file, 9.4, 2.9) as figure:
        axes = figure.subplots()
        axes.set(xlim=(0, 13.6), ylim=(-0.1, 3.9), aspect="equal")
        axes.set_axis_off()
        for x, title in (
            (2, "Each loses a different packet"),
            (6.4, "One repair, not three"),
            (11, "Each decodes it at once"),
        ):
            write(axes, x, 3.5, title, fontweight="bold", fontsize=11)

        axes.add_patch(
            FancyBboxPatch(
                (5.05, 1.15), 2.7, 0.7, "round,pad=0.12", facecolor="0.93", edgecolor=INK
            )
        )
        for place, name in enumerate(PACKETS):
            packet(axes, 5.4 + place, 1.5, name)
        for x in (5.9, 6.9):
            write(axes, x, 1.5, "⊕")

        for row, missing in enumerate(PACKETS):
            y = 2.5 - row
            write(axes, 0, y, f"Receiver {row + 1}", ha="left", fontsize=11)
            for place, name in enumerate(PACKETS):
                packet(axes, 2 + 0.75 * place, y, name, lost=name == missing)
            arrow(axes, (4, y), (4.85, 1.5 + (y - 1.5) / 4))
            arrow(axes, (7.95, 1.5 + (y - 1.5) / 4), (8.8, y))
            write(axes, 9.35, y, "repair", fontsize=11)
            held = [name for name in PACKETS if name != missing]
            for place, (sign, name) in enumerate(zip("⊕⊕=", [*held, missing], strict=True)):
                write(axes, 10.05 + 1.1 * place, y, sign)
                packet(axes, 10.6 + 1.1 * place, y, name)


if __name__ == "__main__":
    main()
