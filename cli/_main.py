"""The command's entry point. Whatever a user can put right ends here as one line.

A command's module is imported only when that command is run: together they take most of a second to load.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from ..shared import VERSION, UserError, printable
from ._help import Command, Group


class _Entry(NamedTuple):
    module: str
    """It has a function, or a Typer of subcommands, that is named as the command is."""
    summary: str
    """The first sentence of the command's own help."""
    reads_environment: bool = False


COMMANDS = {
    "demo": _Entry(
        "_demo", "Run a server and several clients on this machine, and show the live coding gain."
    ),
    "server": _Entry("_server", "Serve a folder of videos over a coded shared link.", reads_environment=True),
    "client": _Entry(
        "_client",
        "Cache part of a server's videos, and serve all of them to players.",
        reads_environment=True,
    ),
    "site": _Entry("_site", "Give each site a key of its own, and take it away again."),
    "pin": _Entry("_pin", "Have titles whole at sites by a time, so that they play with no server."),
    "backup": _Entry("_backup", "Copy a server's state into one file, while the server runs."),
    "restore": _Entry("_backup", "Put a backup in place of a stopped server's state."),
    "strm": _Entry(
        "_strm", "Write a folder of .strm files, from which Jellyfin, Emby and Kodi play a site's titles."
    ),
    "doctor": _Entry(
        "_doctor",
        "Check, from a client's machine, the control link, multicast, MTU, buffers, loss and rate.",
        reads_environment=True,
    ),
    "plan": _Entry(
        "_plan", "Say whether xorcast would save more than an ordinary cache, and with which flags."
    ),
    "bench": _Entry("_bench", "Measure xorcast beside nginx, and the speed of its queue and data path."),
    "sim": _Entry("_sim", "Play an evening or a trace, run the three papers' models, or draw their figures."),
}


# Typer keeps its types for a command and a context private, so they are Any here.
def load_command(name: str) -> Any:
    entry = COMMANDS[name]
    definition = getattr(import_module(f".{entry.module}", __package__), name)
    parent = typer.Typer(rich_markup_mode=None)
    if isinstance(definition, typer.Typer):
        parent.add_typer(definition, name=name)
    else:
        settings = {"auto_envvar_prefix": "XORCAST"} if entry.reads_environment else None
        parent.command(name, cls=Command, context_settings=settings)(definition)
    return typer.main.get_group(parent).commands[name]


class _LazyCommands(Group):
    """Lists and suggests commands from the table alone, and loads the one that is chosen."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name, entry in COMMANDS.items():
            self.add_command(TyperCommand(name, help=entry.summary))

    def resolve_command(self, ctx: Any, args: list[str]) -> tuple[str | None, Any, list[str]]:
        name, _, rest = super().resolve_command(ctx, args)
        return name, load_command(name) if name else None, rest


app = typer.Typer(cls=_LazyCommands, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Coded caching for video: one multicast packet serves several sites.

    Example: xorcast demo
    Example: xorcast server --help
    """
    if show_version:
        print(f"xorcast {VERSION}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())
        raise typer.Exit


class _UsageError(UserError):
    """The command line itself is wrong, which has an exit status of its own."""

    def __init__(self, error: typer.TyperException) -> None:
        super().__init__(f"{error.format_message().rstrip('.')}; see --help")
        self.status = error.exit_code


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return the exit status."""
    try:
        return run_command(argv)
    except UserError as error:
        complain(error)
        return error.status if isinstance(error, _UsageError) else 1


def run_command(argv: Sequence[str] | None) -> int:
    """As `main`, but a failure is raised as UserError and not printed."""
    try:
        return app(argv, prog_name="xorcast", standalone_mode=False) or 0
    except typer.TyperException as error:
        raise _UsageError(error) from error
    except (KeyboardInterrupt, typer.Abort):
        return 130


def complain(error: UserError) -> None:
    print("xorcast:", printable(" ".join(str(error).split())), file=sys.stderr)
