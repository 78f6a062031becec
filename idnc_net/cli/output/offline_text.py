"""The readable report of `idnc solve`."""

from collections.abc import Iterator

from idnc_net.cli.output.formatting import columns, count
from idnc_net.study.solving import SolvedState
from idnc_net.text import printable

_MAX_ROWS = 50
_MAX_NAMES = 12
_MAX_WIDTH = 120
_MAX_COLLECTIONS = 20
_BOUNDS = {
    "floor": "floor for any code",
    "loose_lower": "loose lower",
    "geller": "Geller's lower",
    "heuristic_lower": "heuristic lower",
    "tight_lower": "tight lower",
    "tight_upper": "tight upper",
    "heuristic_upper": "heuristic upper",
    "degree": "degree upper",
    "loose_upper": "loose upper",
}


def report_lines(report: SolvedState) -> Iterator[str]:
    """The losses, the plan and the bounds, line by line."""
    state = report.state
    if not report.slots:
        yield "Nothing is lost, so there is nothing to send."
        return
    if state.receiver_names:
        yield (
            f"{count(len(state.receiver_names), 'receiver')} lost {report.graph.size:,} of "
            f"{count(state.total_packets, 'packet')}."
        )
        yield from _matrix(report)
    else:
        conflicts = sum(map(int.bit_count, report.graph.conflicts)) // 2
        yield f"A graph: {count(report.graph.size, 'packet')}, {count(conflicts, 'conflict')}."
    yield ""
    yield from _verdict(report)
    yield ""
    yield from _schedule(report)
    yield ""
    yield from _bounds(report)
    if report.collections is not None:
        listed, complete = report.collections.collections, report.collections.complete
        yield ""
        found = count(len(listed), "minimum collection")
        yield f"{found}:" if complete else f"{found} found before the search reached its limit:"
        for collection in listed[:_MAX_COLLECTIONS]:
            yield "  " + " ".join(f"{{{_listed(report.names(each), ',')}}}" for each in collection)
        yield from _rest(len(listed), _MAX_COLLECTIONS)


def _matrix(report: SolvedState) -> list[str]:
    names, receivers = report.state.packet_names, report.state.receiver_names
    if len(receivers) > _MAX_ROWS or sum(len(name[:20]) + 1 for name in names) > _MAX_WIDTH:
        return ["The matrix is too large to print; --plot draws it."]
    rows = [[printable(name, 30)] + ["."] * len(names) for name in receivers]
    for slot in report.slots:
        for packet, served in slot.decoded.items():
            for receiver in served:
                rows[receiver][packet + 1] = "1"
    heading = ["", *(printable(name, 20) for name in names)]
    return ["", *columns([heading, *rows], "<" + ">" * len(names), gap=1)]


def _verdict(report: SolvedState) -> Iterator[str]:
    rivals = "strict schedule" if report.encoder.strict else "code"
    proof = f"proven minimal: no {rivals} needs fewer"
    if not report.proven_minimal:
        proof = f"not proven minimal: any {rivals} needs at least {report.lower_bound:,}"
    yield f"{printable(report.encoder.name)}: {count(len(report.slots), 'transmission')}, {proof}."
    least = f", the least of any {rivals}" if report.proven_least_delay else ""
    yield f"Mean delay: {report.delay:.2f} slots{least}."
    yield f"Plain resending takes {count(report.graph.size, 'transmission')}."


def _schedule(report: SolvedState) -> Iterator[str]:
    rows = [["Slot", "Coding set", "Serves" if report.state.receiver_names else ""]]
    for number, slot in enumerate(report.slots[:_MAX_ROWS], 1):
        members = _listed(report.names(slot.coding_set), " ^ ")
        rows.append([str(number), members, _listed(report.served(slot), ", ")])
    yield from columns(rows, "<<<")
    yield from _rest(len(report.slots), _MAX_ROWS)


def _bounds(report: SolvedState) -> Iterator[str]:
    rows = [["Bound", "Transmissions", "Delay"]]
    for field, label in _BOUNDS.items():
        if field != "floor" or report.state.receiver_names:
            slots = getattr(report.bounds.transmissions, field)
            delay = getattr(report.bounds.delay, field, "")
            shown = f"{delay:.2f}" if isinstance(delay, float) else delay
            rows.append([label, *("out of time" if v is None else str(v) for v in (slots, shown))])
    yield from columns(rows, "<>>")


def _listed(names: list[str], joint: str) -> str:
    shown = joint.join(printable(name, 30) for name in names[:_MAX_NAMES])
    return shown if len(names) <= _MAX_NAMES else f"{shown} and {len(names) - _MAX_NAMES:,} more"


def _rest(total: int, shown: int) -> list[str]:
    return [f"... and {total - shown:,} more; --json lists them all."] if total > shown else []
