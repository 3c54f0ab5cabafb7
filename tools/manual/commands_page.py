"""Generates the reference of the command line, from its own help."""

import inspect
from collections.abc import Iterator
from typing import Any, get_type_hints

import typer

from manual.settings_page import list_choices
from popproj.cli.commands import app

_OPENING = """# Commands

This page is generated from the program's own help, which `popproj COMMAND --help` prints. \
[Configuration](../configuration.md#commands) says what all commands have in common.
"""


def list_commands(group: Any = None, prefix: str = "popproj") -> Iterator[tuple[str, Any]]:
    """Each command, with the words that call it."""
    for name, command in sorted((group or typer.main.get_command(app)).commands.items()):
        if hasattr(command, "commands"):
            yield from list_commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def write_commands_page() -> str:
    text = _OPENING
    for name, command in list_commands():
        summary = inspect.cleandoc(command.help).replace("\n", " ").replace("  ", " ")
        example = command.epilog.removeprefix("Example: ")
        text += f"\n## {name}\n\n{summary}\n\n```console\n{example}\n```\n"
        if command.params:
            text += "\n| Argument or option | Default | Meaning |\n| --- | --- | --- |\n"
            hints = get_type_hints(command.callback)
            text += "".join(_describe_parameter(each, hints[each.name]) for each in command.params)
    return text


def _describe_parameter(parameter: Any, hint: Any) -> str:
    name = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "option":
        name = ", ".join([*parameter.opts, *parameter.secondary_opts])
        name += f" {parameter.metavar}" if parameter.metavar else ""
    default = (
        "" if parameter.default is None or parameter.default is False else f"`{parameter.default}`"
    )
    meaning = parameter.help
    if choices := list_choices(hint):
        meaning += f" The choices are {', '.join(f'`{choice}`' for choice in choices)}."
    cells = (f"`{name}`", "required" if parameter.required else default, meaning)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"
