"""Progress bars. Imported only on a terminal, because rich is slow to load."""

import io
import os
import sys
from collections.abc import Sequence

from rich.console import Console
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from idnc_net.cli.output.formatting import Row
from idnc_net.cli.output.outlet import Outlet

# Drawing competes with the event loop for the interpreter, so it must not grow with the audience.
_MOST_ROWS = 17


class Bars:
    """Bars below the log. The outlet's thread draws the latest rows whenever it can write."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self._page = _Page()
        self._console = Console(file=self._page, force_terminal=True, highlight=False)

    @property
    def supported(self) -> bool:
        """Whether the terminal can move its cursor, which old Windows consoles cannot."""
        return not self._console.legacy_windows

    def show(self, rows: Sequence[Row]) -> None:
        """Replace what is shown."""
        self._outlet.set_footer((lambda: self.draw(rows)) if rows else None)

    def draw(self, rows: Sequence[Row]) -> bytes:
        """Whole lines that fit the screen."""
        width, height = self._console.size
        room = max(1, min(_MOST_ROWS, height - 3))
        bar_width = max(5, min(30, width - 66))
        table = Table.grid(padding=(0, 2))
        table.add_column(max_width=20, no_wrap=True)
        table.add_column(width=bar_width)
        table.add_column(no_wrap=True)
        for row in rows[:room]:
            style = "yellow" if row.alert else ""
            bar = ProgressBar(
                total=None if row.share is None else 1.0,
                completed=row.share or 0.0,
                complete_style=style or "cyan",
                finished_style="green",
            )
            table.add_row(Text(row.label, style), bar, Text(row.detail, style))
        if len(rows) > room:
            table.add_row(f"and {len(rows) - room} more")
        self._console.print(table, width=width - 1)  # A line that wraps would not be erased.
        text = self._page.getvalue()
        self._page.seek(0)
        self._page.truncate()
        return text.replace("\n", os.linesep).encode(sys.stderr.encoding, "replace")


class _Page(io.StringIO):
    """Takes the place of stderr for rich, so that drawing never touches the terminal."""

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return sys.stderr.encoding
