"""Lays out `--help`: what a command does, an example that can be pasted, and its options in groups.

A line of a command's docstring that starts with "Example: " is an example.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from typer.core import TyperCommand, TyperGroup

Function = TypeVar("Function", bound=Callable[..., object])

ARGUMENTS = "xorcast.arguments"
"""Under this key, a context's `meta` has its command line."""
MAIN = "Main options"
_OTHERS = "Other options"
_EXAMPLE = "Example: "
# Of the column of names. A longer one gets a line to itself.
_MOST_NAME_COLUMNS = 24

_groups_by_function: dict[object, dict[str, str]] = {}


def option_groups(groups: dict[str, str]) -> Callable[[Function], Function]:
    """Gives a command's headings, each with the names of its options, in order. Any others come last."""

    def note(function: Function) -> Function:
        _groups_by_function[function] = groups
        return function

    return note


# Typer keeps its types for a context and a formatter private, so they are Any here.
class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = list(args)
        return super().parse_args(ctx, args)

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        _write_text_and_examples(self.help, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters: list[Any] = self.get_params(ctx)
        options = {it.opts[0]: it for it in parameters if it.param_type_name == "option"}
        for name, option in options.items():
            # The last line says once what most variables are called.
            option.show_envvar = not ctx.auto_envvar_prefix or name != f"--{option.name}".replace("_", "-")
        sections = {"Arguments": [it for it in parameters if it.param_type_name == "argument"]}
        groups = _groups_by_function.get(self.callback and inspect.unwrap(self.callback), {})
        for heading, names in groups.items():
            sections[heading] = [options.pop(name) for name in names.split()]
        sections[_OTHERS if groups else "Options"] = list(options.values())
        for heading, members in sections.items():
            if rows := [row for it in members if (row := it.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows, col_max=_MOST_NAME_COLUMNS)
        if ctx.auto_envvar_prefix:
            formatter.write_paragraph()
            formatter.write_text("Each option is also a variable: --token-file is XORCAST_TOKEN_FILE.")


class Group(TyperGroup):
    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        _write_text_and_examples(self.help, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """The commands come first, and their summaries are not cut short."""
        with formatter.section("Commands"):
            formatter.write_dl(
                [(name, it.get_short_help_str(limit=200)) for name, it in self.commands.items()]
            )
        with formatter.section("Options"):
            formatter.write_dl([row for it in self.get_params(ctx) if (row := it.get_help_record(ctx))])


def _write_text_and_examples(text: str | None, formatter: Any) -> None:
    lines = inspect.cleandoc(text or "").splitlines()
    formatter.write_paragraph()
    with formatter.indentation():
        formatter.write_text("\n".join(it for it in lines if not it.startswith(_EXAMPLE)).strip())
    if examples := [it.removeprefix(_EXAMPLE) for it in lines if it.startswith(_EXAMPLE)]:
        with formatter.section("Examples" if examples[1:] else "Example"):
            formatter.write("".join(f"  {it}\n" for it in examples))
