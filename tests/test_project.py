"""Rules about the project itself."""

import re
import shlex

import pytest
import typer

from support.processes import CHECKOUT
from xorcast.cli._main import COMMANDS, app, load_command
from xorcast.client._counters import ClientCounters
from xorcast.server._counters import ServerCounters
from xorcast.shared.runtime._counters import meanings

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]
GAUGES = {"server": ServerCounters.GAUGES, "client": ClientCounters.GAUGES}
MANUAL = "\n".join(page.read_text() for page in PAGES)


@pytest.mark.parametrize("counters", [ServerCounters(), ClientCounters()])
def test_the_manual_gives_each_counter_its_meaning(counters):
    assert [
        name for name, meaning in meanings(counters).items() if f"| `{name}` | {meaning} |" not in MANUAL
    ] == []


@pytest.mark.parametrize("role", GAUGES)
def test_the_manual_gives_each_gauge_its_meaning(role):
    assert [name for name, meaning in GAUGES[role].items() if f"| `{name}` | {meaning} |" not in MANUAL] == []


def options_of(command):
    yield from (
        option for parameter in command.params for option in parameter.opts if option.startswith("--")
    )
    for subcommand in getattr(command, "commands", {}).values():
        yield from options_of(subcommand)


def test_the_manual_names_every_option():
    commands = [typer.main.get_command(app), *map(load_command, COMMANDS)]
    options = {option for command in commands for option in options_of(command)}
    assert {"--version", "--link-rate", "--retention-skew"} <= options
    assert {option for option in options if f"`{option}" not in MANUAL} == set()


def test_each_command_in_the_manual_has_only_options_that_it_takes():
    commands = re.findall(
        rf"xorcast ((?:{'|'.join(COMMANDS)}) [^`#>|\n]*--[^`#>|\n]*)", MANUAL.replace("\\\n", "")
    )
    assert len(commands) > 5
    unknown = []
    for name, *words in map(shlex.split, commands):
        command = load_command(name)
        command = getattr(command, "commands", {}).get(words[0], command)
        unknown += [(name, it) for it in words if it.startswith("--") and it not in [*options_of(command)]]
    assert unknown == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings}


def test_links_in_the_manual_lead_somewhere():
    links = [
        (page.parent / path if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text())
    ]
    assert any(anchor for _, anchor in links)
    assert [(to, at) for to, at in links if not to.exists() or (at and at not in anchors_of(to))] == []
