"""Flags of the offline commands, apart from `options.py` so that they load no network code."""

from pathlib import Path
from typing import Annotated

from idnc_net.flags import Flag

Json = Annotated[
    bool,
    Flag("Print JSON on stdout: the result, or a line for each event or message.", name="json"),
]
Plot = Annotated[Path | None, Flag("Draw the result in this .png, .svg or .pdf file.", "file")]
StudySeed = Annotated[int, Flag("The same seed gives the same result.", "n", min=0)]
Workers = Annotated[
    int | None, Flag("Use this many processes, in place of one per core.", "n", min=1)
]
