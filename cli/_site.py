"""`xorcast site`: it works on a server's state, whether or not that server is running."""

import json
import sys
from typing import Annotated

import typer

from ..server import SiteKeys
from ._help import Command, Group
from ._options import Json
from ._state_options import USUAL_LISTEN, Listen, StateDir, server_state

site = typer.Typer(
    cls=Group,
    help="""Give each site a key of its own, and take it away again.

    Example: (umask 077; xorcast site add ferry > ferry.key)
    """,
    no_args_is_help=False,
    rich_markup_mode=None,
)

Name = Annotated[str, typer.Argument(help="What you call the site.")]


@site.command(cls=Command)
def add(name: Name, state_dir: StateDir = None, listen: Listen = USUAL_LISTEN) -> None:
    """Print a new key, which the site's client takes in place of the token.

    Example: (umask 077; xorcast site add ferry > ferry.key)
    """
    folder = server_state(state_dir, listen)
    print(SiteKeys(folder).add(name))
    if not (folder.path / "library.sqlite").exists():
        print(
            f"xorcast: no server has used {folder.path} yet; check --state-dir if one has run",
            file=sys.stderr,
        )


@site.command("list", cls=Command)
def list_sites(state_dir: StateDir = None, listen: Listen = USUAL_LISTEN, as_json: Json = False) -> None:
    """Print each site's name, and when it was added.

    Example: xorcast site list
    """
    folder = server_state(state_dir, listen)
    added = {name: it.added.isoformat() for name, it in sorted(SiteKeys(folder).read().items())}
    if as_json:
        print(json.dumps({"sites": [{"name": name, "added": when} for name, when in added.items()]}))
    elif added:
        print("\n".join(f"{name:{max(map(len, added))}}  {when}" for name, when in added.items()))
    else:
        print(
            f"xorcast: no site has a key in {folder.path}; xorcast site add NAME makes one", file=sys.stderr
        )


@site.command(cls=Command)
def remove(name: Name, state_dir: StateDir = None, listen: Listen = USUAL_LISTEN) -> None:
    """Cut a site off at once, and seal the link anew for the others.

    Example: xorcast site remove ferry
    """
    SiteKeys(server_state(state_dir, listen)).remove(name)
