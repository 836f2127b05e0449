"""How a command finds the state of a server."""

from pathlib import Path
from typing import Annotated

import typer

from ..server import state_folder
from ..shared import StateFolder, parse_listen

StateDir = Annotated[
    Path | None,
    typer.Option(
        envvar="XORCAST_STATE_DIR",
        metavar="DIR",
        help="The server's. [default: ~/.local/state/xorcast/server-PORT]",
    ),
]
Listen = Annotated[
    str, typer.Option(envvar="XORCAST_LISTEN", metavar="HOST:PORT", help="The server's, for that default.")
]
USUAL_LISTEN = "127.0.0.1:8700"


def server_state(state_dir: Path | None, listen: str) -> StateFolder:
    return state_folder(state_dir, parse_listen(listen).port)
