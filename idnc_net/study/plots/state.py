"""A solved state: its matrix and its graph, coloured by coding set."""

from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from idnc_net.coding.matrix import LossMatrix
from idnc_net.study.plots.canvas import COLOURS, drawing
from idnc_net.study.solving import SolvedState
from idnc_net.text import printable

_MAX_LABELS = 40
_MAX_LEGEND = len(COLOURS)
_MAX_VERTICES = 150
_MAX_ROWS, _MAX_COLUMNS = 200, 400

Colour = tuple[float, float, float]


def plot_state(solved: SolvedState, path: Path) -> None:
    count = len(solved.slots)
    colours = [to_rgb(COLOURS[slot % len(COLOURS)]) for slot in range(count)]
    with drawing(path, 11, 5.2) as figure:
        left, right = figure.subplots(1, 2)
        _matrix(left, solved, colours)
        _graph(right, solved, colours)
        plural = "" if count == 1 else "s"
        figure.suptitle(
            f"{solved.encoder.name}: {count} transmission{plural}, delay {solved.delay:.2f}"
        )
        handles = [
            Patch(
                color=colour,
                label=f"{number}: " + printable(" ⊕ ".join(solved.names(slot.coding_set)), 28),
            )
            for number, (slot, colour) in enumerate(zip(solved.slots, colours, strict=True), 1)
            if number <= _MAX_LEGEND
        ]
        if handles:
            title = (
                "Slots"
                if count <= _MAX_LEGEND
                else f"The first {_MAX_LEGEND} slots; colours repeat"
            )
            figure.legend(handles=handles, title=title, loc="outside lower center", ncols=3)


def _matrix(axes: Axes, solved: SolvedState, colours: list[Colour]) -> None:
    packets = rows = solved.state.packet_names
    if not packets:
        axes.set_title("Nothing is lost")
        axes.set_axis_off()
        return
    if isinstance(solved.state.losses, LossMatrix):
        rows = solved.state.receiver_names
        image = np.ones((min(len(rows), _MAX_ROWS), min(len(packets), _MAX_COLUMNS), 3))
        for slot, colour in zip(solved.slots, colours, strict=True):
            for packet, receivers in slot.decoded.items():
                if packet < _MAX_COLUMNS:
                    image[[r for r in receivers if r < _MAX_ROWS], packet] = colour
        title = "Losses, by the slot that repairs them"
    else:
        corner = range(min(len(packets), _MAX_COLUMNS))
        conflicts = [[solved.graph.conflicts[a] >> b & 1 for b in corner] for a in corner]
        image = np.repeat(1 - 0.8 * np.array(conflicts)[..., None], 3, axis=2)
        title = "Conflict matrix"
    height, width = image.shape[:2]
    if (height, width) != (len(rows), len(packets)):
        title += f" (the first {height} x {width})"
    extent = (0.5, width + 0.5, height + 0.5, 0.5)
    axes.imshow(image, aspect="auto", interpolation="nearest", extent=extent)
    axes.set(title=title, xlabel="Packet" if width <= _MAX_LABELS else "Lost packet, counted")
    for axis, names in ((axes.xaxis, packets), (axes.yaxis, rows)):
        if len(names) <= _MAX_LABELS:
            axis.set_ticks(range(1, len(names) + 1), [printable(name, 14) for name in names])
            axis.set_ticks(np.arange(len(names) + 1) + 0.5, minor=True)
    if width <= _MAX_LABELS and sum(map(len, packets)) > 40:
        axes.tick_params(axis="x", labelrotation=90, labelsize=8)
    axes.grid(which="minor", color="0.5")
    axes.tick_params(which="both", length=0)


def _graph(axes: Axes, solved: SolvedState, colours: list[Colour]) -> None:
    """The packets of a slot sit side by side on a circle."""
    axes.set_axis_off()
    colour_of: dict[int, Colour] = {}
    for slot, colour in zip(solved.slots, colours, strict=True):
        for packet in slot.decoded:
            if len(colour_of) < _MAX_VERTICES:
                colour_of.setdefault(packet, colour)
    if not colour_of:
        return
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(colour_of)
    graph.add_edges_from((a, b) for a in graph for b in graph if solved.graph.conflicts[a] >> b & 1)
    small = len(graph) <= _MAX_LABELS
    places = nx.circular_layout(graph)
    nx.draw_networkx_edges(
        graph, places, ax=axes, edge_color="0.5", alpha=min(1, 60 / (1 + len(graph.edges)) ** 0.8)
    )
    size = min(600, 11_000 // len(graph)) if small else 40
    nx.draw_networkx_nodes(
        graph, places, ax=axes, node_color=list(colour_of.values()), node_size=size
    )
    if small:
        for packet, (x, y) in places.items():
            axes.text(
                1.22 * x,
                1.22 * y,
                printable(solved.state.packet_names[packet], 10),
                ha="center",
                va="center",
            )
        axes.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35))
    part = f" (the first {len(graph)} sent)" if len(graph) < solved.graph.size else ""
    axes.set(title=f"Conflict graph{part}", aspect="equal")
