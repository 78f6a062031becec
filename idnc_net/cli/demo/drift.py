"""The four ways in which `idnc demo --drift` mends the same spoilt copies, by real transfers."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from idnc_net.cli.demo.run import DemoResult, Setup
from idnc_net.cli.demo.spoiling import Spoiler
from idnc_net.cli.output.progress import Display
from idnc_net.protocol.options import CodingOptions

WAYS = ("whole", "one_by_one", "union", "coded")


@dataclass(frozen=True)
class Way:
    """The transfers that together bring every receiver up to date."""

    runs: list[DemoResult]

    @property
    def wire_bytes(self) -> int:
        """All that the sender sent, with headers."""
        return sum(run.result.wire_bytes for run in self.runs)

    @property
    def verified(self) -> int:
        """How many copies were read back and equal the source."""
        return sum(sum(run.identical.values()) for run in self.runs)

    @property
    def reason(self) -> str | None:
        """What went wrong, if anything did."""
        return next((run.reason for run in self.runs if not run.ok), None)

    def json(self) -> dict[str, Any]:
        """The totals, and the result of each transfer."""
        transfers = [run.json() for run in self.runs]
        return {"wire_bytes": self.wire_bytes, "verified": self.verified, "transfers": transfers}


async def mend(
    way: str, setup: Setup, spoiler: Spoiler, scratch: Path, coding: CodingOptions, display: Display
) -> Way:
    """Make the spoilt copies afresh, and bring them up to date in one of the `WAYS`."""
    coding = replace(coding, encoder="arq") if way == "union" else coding
    run = partial(setup.run, spoiler.source, scratch, coding, display, spoiler=spoiler)
    if way == "one_by_one":
        return Way([await run(only=index) for index in range(setup.receivers)])
    return Way([await run(whole=way == "whole")])
