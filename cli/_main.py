"""The command's entry point. Whatever a user can put right ends here as one line."""

import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from ..shared import UserError, printable
from ._bench import bench
from ._client import client
from ._demo import demo
from ._doctor import doctor
from ._plan import plan
from ._server import server
from ._sim import sim

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(demo)
app.command(context_settings={"auto_envvar_prefix": "XORCAST"})(server)
app.command(context_settings={"auto_envvar_prefix": "XORCAST"})(client)
app.command(context_settings={"auto_envvar_prefix": "XORCAST"})(doctor)
app.command()(plan)
app.command()(bench)
app.add_typer(sim, name="sim")


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Coded caching for video: one multicast packet serves several sites. Start with `xorcast demo`."""
    if show_version or context.invoked_subcommand is None:
        print(f"xorcast {version('xorcast')}" if show_version else context.get_help())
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
