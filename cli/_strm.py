"""`xorcast strm`."""

from pathlib import Path
from typing import Annotated

import typer

from ..player_proxy import export_strm
from ..terminal import run_until_stopped


def strm(
    client_url: Annotated[
        str, typer.Argument(metavar="CLIENT_URL", help="The site's address, as the media centre reaches it.")
    ],
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder to write, or to bring up to date.")
    ],
) -> None:
    """Write a folder of .strm files, from which Jellyfin, Emby and Kodi play a site's titles.

    Subtitles and posters go beside them. It replaces and removes only files that it wrote.

    Example: xorcast strm http://127.0.0.1:8701 /srv/xorcast
    """
    if (tally := run_until_stopped(export_strm(client_url, folder))) is None:
        raise typer.Exit(130)
    print(f"Titles: {tally.titles:,}. Files written: {tally.written:,}. Removed: {tally.removed:,}.")
    raise typer.Exit(1 if tally.failed else 0)
