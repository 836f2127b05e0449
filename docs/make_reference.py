"""Writes the manual's reference of commands and of counters from the code. Run `make reference`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xorcast.cli._main import COMMANDS, load_command
from xorcast.client._counters import ClientCounters
from xorcast.server._counters import ServerCounters
from xorcast.server.monitoring._site_metrics import SITE_SERIES
from xorcast.shared.runtime._counters import meanings

FOLDER = Path(__file__).with_name("reference")
# What lies above this line of a page is written by hand.
MARK = "<!-- `make reference` writes the rest of this page from the code. -->\n"


def table(heading: str, rows: dict[str, str]) -> str:
    lines = [f"| `{name}` | {meaning} |" for name, meaning in rows.items()]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *lines])


def as_cell(text: str) -> str:
    text = re.sub(r"([\d.]+)<=x<=([\d.]+)", r"from \1 to \2", text).replace("x>=", "at least ")
    return re.sub(r"(?<![\w`])(--[a-z][a-z-]*)", r"`\1`", " ".join(text.split())).replace("|", "\\|")


def command_sections(name: str, command: Any) -> Iterator[str]:
    lines = inspect.cleandoc(command.help).splitlines()
    examples = [line.removeprefix("Example: ") for line in lines if line.startswith("Example: ")]
    yield f"{'#' * len(name.split())} `{name}`"
    yield "\n".join(line for line in lines if not line.startswith("Example: ")).strip()
    if subcommands := getattr(command, "commands", None):
        for word, subcommand in subcommands.items():
            yield from command_sections(f"{name} {word}", subcommand)
        return
    yield "\n".join(["```sh", *examples, "```"])
    context, rows = command.context_class(command), {}
    for parameter in command.params:
        parameter.show_envvar = False
        if record := parameter.get_help_record(context):
            usage = record[0].replace("|", "\\|")
            rows[usage if usage.startswith("-") else usage.split()[0].upper()] = as_cell(record[1])
    yield table("Argument or option", rows)


def counter_sections() -> Iterator[str]:
    for role, counters in ("The server", ServerCounters()), ("A client", ClientCounters()):
        yield from (f"## {role}", table("Gauge", counters.GAUGES), table("Counter", meanings(counters)))
    yield "## Each site, in the server's metrics"
    yield table("Series", {name: meaning for name, (_, meaning) in SITE_SERIES.items()})


def pages() -> dict[Path, str]:
    commands = (part for name in COMMANDS for part in command_sections(f"xorcast {name}", load_command(name)))
    return {
        file: "\n\n".join([file.read_text().partition(MARK)[0] + MARK.rstrip(), *sections]) + "\n"
        for file, sections in (
            (FOLDER / "commands.md", commands),
            (FOLDER / "counters.md", counter_sections()),
        )
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text)
