"""What the demo says. Every figure in it comes from the runs."""

from idnc_net.cli.demo.drift import Way
from idnc_net.cli.demo.repair import MOST_COLUMNS, Repair
from idnc_net.cli.demo.run import DemoResult
from idnc_net.cli.output import wording
from idnc_net.cli.output.formatting import columns
from idnc_net.protocol.events import SendResult
from idnc_net.units import format_size, format_time

_NEXT = "Between machines: `idnc receive DIR --once` on each, then `idnc send PATH`."
_WAYS = {
    "whole": ("whole", "every changed file in full, to all at once (--whole)"),
    "one_by_one": ("one by one", "each receiver's gaps, in a transfer of its own"),
    "union": ("the union", "every block that anyone lacks, once (--encoder arq)"),
    "coded": ("coded", "XORs that each mend a different block at each receiver"),
}


def heading(encoder: str) -> str:
    """What is about to run."""
    if encoder == "arq":
        return "\nPlain resending (arq): every packet that anyone lost goes out again"
    return f"\nXOR repair ({encoder})"


def account(outcome: DemoResult, in_full: bool) -> list[str]:
    """How a run went, with each receiver and one of the repairs if it is the main one."""
    result, exact = outcome.result, sum(outcome.identical.values())
    lines = [
        f"{format_size(result.bytes)} in {format_time(result.seconds)}. "
        f"{exact} of {len(outcome.identical)} copies match the original by SHA-256."
    ]
    if not outcome.ok:
        lines += wording.summary(result)
    elif in_full and outcome.repair is not None:
        lines += ["", *_explain(outcome.repair, result)]
    elif in_full and result.encoder != "arq":
        lines.append("No two losses could share a repair. Try more --receivers or more --loss.")
    return [f"  {line}".rstrip() for line in lines]


def _explain(repair: Repair, result: SendResult) -> list[str]:
    which = f"One of its {result.packets.repair:,} repairs was the XOR of"
    decoders = repair.decoders
    shown = repair.packets if len(repair.packets) <= MOST_COLUMNS else ()
    rows = [["receiver", "loss", *(f"#{packet}" for packet in shown), "on arrival"]]
    for state in sorted(result.receivers, key=lambda state: (len(state.name), state.name)):
        lost = repair.lacked.get(state.name)
        if lost is None:
            cells, effect = ["?"] * len(shown), "had not reported"
        else:
            cells = ["LOST" if packet in lost else "." for packet in shown]
            effect = f"recovers #{lost[0]}" if len(lost) == 1 else "needs none"
            if len(lost) > 1:
                effect = f"lacks {len(lost)}, so needs more repairs"
        rows.append([state.name, f"{state.loss:.1%}", *cells, effect])
    lines = [f"{which} {len(repair.packets)} packets:", ""]
    lines += [f"  {line}" for line in columns(rows, "<>" + ">" * len(shown) + "<")]
    if len(set(decoders.values())) > 1:
        return [
            *lines,
            "",
            "Each XORs away the packets that it has, and is left with the one it lost.",
            f"One datagram serves {len(decoders)} receivers, where resending takes "
            f"{len(set(decoders.values()))}.",
        ]
    return [*lines, "", "Receivers keep such repairs until they have enough to solve for all."]


def conclusion(coded: DemoResult, resent: DemoResult) -> list[str]:
    """The two runs side by side, and what to try next."""
    runs = [coded] if coded is resent else [coded, resent]
    rows = [["", "data packets", "repairs", "on the wire", "per byte", "time"]]
    for result in (run.result for run in runs):
        rows.append(
            [
                "resending" if result.encoder == "arq" else "XOR repair",
                f"{result.packets.data:,}",
                f"{result.packets.repair:,}",
                format_size(result.wire_bytes),
                f"{result.wire_bytes / result.bytes:.2f}" if result.bytes else "-",
                format_time(result.seconds),
            ]
        )
    lines = ["", *(f"  {line}" for line in columns(rows, "<>>>>>")), ""]
    ours, theirs = coded.result.packets.repair, resent.result.packets.repair
    if ours and coded is not resent:
        if coded.repair is not None and theirs >= 1.1 * ours:
            verdict = f"On the same link, resending took {theirs / ours:.1f} times as many repairs."
        else:
            verdict = "Little to gain here: XOR repair needs receivers that lose different packets."
        lines.append(verdict)
    if any(run.result.wire_bytes < run.result.bytes for run in runs):
        lines.append("The wire carried less than the data, because zeros and holes are not sent.")
    return [*lines, _NEXT]


def way_account(name: str, way: Way) -> list[str]:
    """How one way of mending the spoilt copies went."""
    label, meaning = _WAYS[name]
    failed = [line for run in way.runs if not run.ok for line in wording.summary(run.result)]
    return [f"{label:>12}: {meaning}", *(f"  {line}" for line in failed)]


def drift_conclusion(ways: dict[str, Way]) -> list[str]:
    """The four ways side by side, and what to try next."""
    most = max(way.wire_bytes for way in ways.values())
    rows = [["", "on the wire", "", "exact copies"]]
    for name, way in ways.items():
        bar = "#" * max(1, round(40 * way.wire_bytes / most))
        rows.append([_WAYS[name][0], format_size(way.wire_bytes), bar, str(way.verified)])
    best = min(ways.keys() - {"coded"}, key=lambda name: (ways[name].wire_bytes, name))
    gain = ways[best].wire_bytes / ways["coded"].wire_bytes
    verdict = f"The best way without coding sent {gain:.1f} times as much."
    if gain < 1.1:
        verdict = "Little to gain here: coding needs receivers that lack different blocks."
    table = [f"  {line}" for line in columns(rows, "<><>")]
    return ["", *table, "", f"{verdict} Every copy was checked by SHA-256.", _NEXT]
