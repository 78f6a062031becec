"""Makes a typer command of the function `command` in the module of the same name."""

import dataclasses
import functools
import importlib
import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, get_type_hints

import typer
from typer.core import TyperCommand

from idnc_net.cli.catalog import NETWORK_COMMANDS


def invoke(name: str, arguments: Sequence[str]) -> int:
    """Parse the arguments, run the command and return its exit status."""
    try:
        load(name).main(list(arguments), prog_name=f"idnc {name}")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def load(name: str) -> Any:
    """The command of that name. Typer keeps the type of its commands private."""
    module = importlib.import_module(f"idnc_net.cli.commands.{name}")
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    settings = {"help_option_names": ["--help", "-h"], "max_content_width": 100}
    app.command(name, cls=_SectionedCommand, context_settings=settings)(_flatten(module.command))
    command = typer.main.get_command(app)
    if name in NETWORK_COMMANDS:
        for key, option in options_of(command).items():
            option.envvar = "IDNC_" + key.upper().replace("-", "_")
    return command


def options_of(command: Any) -> dict[str, Any]:
    """A command's options by their long flags, without the dashes."""
    return {
        flag[2:]: option
        for option in command.params
        for flag in option.opts
        if flag.startswith("--")
    }


def _flatten(function: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter whose type is a dataclass by its fields, to share sets of options."""
    hints = get_type_hints(function, include_extras=True)
    groups = {name: kind for name, kind in hints.items() if dataclasses.is_dataclass(kind)}
    parameters = [p for p in _parameters(function) if p.name not in groups]
    for group in groups.values():
        parameters += _parameters(group)

    @functools.wraps(function)
    def flat(**values: Any) -> None:
        for name in groups:
            members = {
                field.name: values.pop(field.name) for field in dataclasses.fields(hints[name])
            }
            values[name] = hints[name](**members)
        function(**values)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def _parameters(target: Any) -> list[inspect.Parameter]:
    hints = get_type_hints(target, include_extras=True)
    return [
        parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name])
        for name, parameter in inspect.signature(target).parameters.items()
    ]


class _SectionedCommand(TyperCommand):
    """Plain help under the headings that typer would show only through rich."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        parameters: list[Any] = self.get_params(ctx)
        for parameter in parameters:
            parameter.show_envvar = False  # One sentence below says it for all.
            if parameter.param_type_name == "argument":
                name = parameter.metavar or parameter.name.upper()
                sections["Arguments"].append((name, parameter.help or ""))
            elif record := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or "Options"].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
        if self.name in NETWORK_COMMANDS:
            formatter.write_paragraph()
            formatter.write_text(
                "An option that is not given comes from the environment (--key-file from "
                "IDNC_KEY_FILE, and so on), or else from the --config file."
            )

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}") for piece in super().collect_usage_pieces(ctx)]
