"""Rules about the project itself."""

import re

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


def test_links_in_the_manual_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text())]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []
