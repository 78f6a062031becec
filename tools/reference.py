"""Write docs/reference.md from the commands' own help.

    python -m tools.reference

An option that several commands share is listed once. A test fails if the page is out of date.
"""

import inspect
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from idnc_net.cli.catalog import COMMANDS
from idnc_net.cli.loader import load, options_of

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
INTRODUCTION = """\
# Reference

<!-- `python -m tools.reference` writes this page from the commands' help. -->

`idnc COMMAND --help` prints the same text. Options that several commands share are at the end.
[Scripting](scripting.md) has exit statuses, JSON, the environment and configuration files.

| Value | Examples | Meaning |
|---|---|---|
| rate | `800k`, `100M`, `1G` | Bits a second on the wire, with repairs and all headers |
| time | `500ms`, `30s`, `5min`, `1h` | A plain number is seconds. |
| size | `10MB`, `4GiB` | A plain number is bytes. |
| probability | `0.1`, `10%` | |
"""


class Row(NamedTuple):
    """One option. Commands share it if their rows are equal."""

    section: str
    flag: str
    value: str
    default: str
    help: str


def page() -> str:
    commands = {name: load(name) for name in COMMANDS}
    uses = Counter(row for command in commands.values() for row in rows_of(command))
    sections = defaultdict(list, shared=[], network=[], coding=[])  # These come first.
    for row, count in uses.items():
        if count > 1:
            sections[row.section].append(row)
    parts = [INTRODUCTION]
    for name, command in commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = [each.metavar if each.required else f"[{each.metavar}]" for each in arguments]
        parts += [f"## {name}\n", f"`{' '.join(['idnc', name, *usage])}`\n"]
        parts.append(markdown(inspect.cleandoc(command.help).replace("\n\n", "\n")) + "\n")
        parts += [f"{each.metavar}: {markdown(each.help)}\n" for each in arguments]
        rows = rows_of(command)
        if own := [row for row in rows if uses[row] == 1]:
            parts.append(table(own))
        if links := list(links_to_shared(rows, sections)):
            parts.append(f"It also takes {'; '.join(links)}.\n")
    for title, rows in sections.items():
        parts += [f"## {title.capitalize()} options\n", table(rows)]
    return "\n".join(parts)


def rows_of(command) -> list[Row]:
    rows = []
    for flag, option in options_of(command).items():
        help, default = re.fullmatch(r"(.*?)(?: \[default: (.*)\])?", option.help).groups("")
        section = option.rich_help_panel.lower().replace("options", "shared")
        rows.append(Row(section, f"--{flag}", option.metavar or "", default, help))
    return rows


def links_to_shared(rows: list[Row], sections: dict[str, list[Row]]) -> Iterator[str]:
    for title, shared in sections.items():
        link = f"[{title} options](#{title.replace(' ', '-')}-options)"
        flags = [f"`{row.flag}`" for row in rows if row in shared]
        if len(flags) == len(shared):
            yield f"all {link}"
        elif flags:
            yield f"{', '.join(flags)} of the {link}"


def table(rows: list[Row]) -> str:
    lines = ["| Option | Default | Meaning |", "|---|---|---|"]
    for row in rows:
        spelling = f"{row.flag} {row.value}".strip().replace("|", "\\|")
        default = row.default and f"`{row.default}` "
        lines.append(f"| `{spelling}` | {default}| {markdown(row.help)} |")
    return "\n".join([*lines, ""])


def markdown(text: str) -> str:
    """Set flags, variables and patterns as code."""
    return re.sub(r"(?<![\w`])(--[a-z][a-z-]*|\$\w+|'\*\S*')", r"`\1`", text)


if __name__ == "__main__":
    PAGE.write_text(page())
