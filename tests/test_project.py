"""Rules about the project itself."""

import re
import runpy
import shlex

import typer

from support.processes import CHECKOUT
from xorcast.cli._main import COMMANDS, app, load_command

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/**/*.md"))]
PAGES += [page for part in ("client", "server", "shared") for page in (CHECKOUT / part).rglob("README.md")]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def test_the_reference_is_what_the_code_gives():
    pages = runpy.run_path(str(CHECKOUT / "docs/make_reference.py"))["pages"]()
    assert [page.name for page, text in pages.items() if page.read_text() != text] == [], "run make reference"


def test_the_readme_leads_to_every_page_of_the_manual():
    readme = PAGES[0].read_text()
    assert [
        it.name for it in CHECKOUT.glob("docs/**/*.md") if f"({it.relative_to(CHECKOUT)})" not in readme
    ] == []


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
