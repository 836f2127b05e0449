"""The command's entry point. Whatever a user can put right ends here as one line."""

import sys
from collections.abc import Callable, Sequence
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return the exit status."""
    return run_command(argv, fail)


def run_command(argv: Sequence[str] | None, on_failure: Callable[[str, int], int]) -> int:
    """`on_failure` gets the one line and the exit status, and returns the status."""
    try:
        return app(argv, prog_name="xorcast", standalone_mode=False) or 0
    except UserError as error:
        return on_failure(str(error), 1)
    except typer.TyperException as error:
        return on_failure(f"{error.format_message().rstrip('.')}; see --help", error.exit_code)
    except (KeyboardInterrupt, typer.Abort):
        return 130


def fail(message: str, status: int) -> int:
    print("xorcast:", printable(" ".join(message.split())), file=sys.stderr)
    return status
