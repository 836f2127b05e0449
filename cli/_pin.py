"""`xorcast pin`: it works on a server's state, whether or not that server is running."""

import json
import re
import sys
from contextlib import suppress
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from ..server import PinEditor, SiteKeys
from ..shared import printable
from ._help import Command, Group
from ._options import Json, parse_duration_s
from ._printing import print_table, show_amount
from ._state_options import USUAL_LISTEN, Listen, StateDir, server_state

pin = typer.Typer(
    cls=Group,
    help="""Have titles whole at sites by a time, so that they play with no server.

    Example: xorcast pin add "Lessons/Week 3" --site ferry --by 06:00
    """,
    no_args_is_help=False,
    rich_markup_mode=None,
)


def _parse_time(text: str) -> datetime:
    """A time with no zone is local. A time of day alone is the next such."""
    now, text = datetime.now().astimezone(), text.strip()
    with suppress(ValueError, OverflowError):
        if (span_s := parse_duration_s(text.removeprefix("+"))) is not None:
            return now + timedelta(seconds=span_s)
        if re.match(r"[0-9]{1,2}:", text):
            today = datetime.combine(now.date(), time.fromisoformat(text if text[2:3] == ":" else f"0{text}"))
            return (today if today.astimezone() > now else today + timedelta(days=1)).astimezone()
        return datetime.fromisoformat(text).astimezone()
    raise typer.BadParameter(f"{text} is not a time; give one such as 06:00, 2030-01-31T06:00 or 12h")


def _time_option(meaning: str) -> Any:
    return typer.Option(parser=_parse_time, metavar="TIME", help=meaning)


TitlePath = Annotated[
    str, typer.Argument(metavar="PATH", help="A title or a folder, as it is in the library.")
]
Sites = Annotated[
    list[str] | None,
    typer.Option(
        "--site", metavar="NAME", help="As the dashboard shows it. Repeat it for more. [default: all]"
    ),
]


def _editor(state_dir: Path | None, listen: str) -> PinEditor:
    folder = server_state(state_dir, listen)
    return PinEditor(folder, list(SiteKeys(folder).read()), datetime.now().astimezone())


@pin.command(cls=Command)
def add(
    path: TitlePath,
    sites: Sites = None,
    by: Annotated[
        datetime | None, _time_option("When it must be whole, as in 06:00 or 12h. [default: as fills go]")
    ] = None,
    until: Annotated[datetime | None, _time_option("When the pin ends. [default: never]")] = None,
    state_dir: StateDir = None,
    listen: Listen = USUAL_LISTEN,
) -> None:
    """Pin a title, or all that is in a folder.

    Example: xorcast pin add "Lessons/Week 3" --site ferry --by 06:00 --until 7d
    """
    size_bytes = _editor(state_dir, listen).add(path, sites or [], by, until)
    print(
        f"xorcast: pinned {show_amount(size_bytes, 'B')}; xorcast pin list shows how far it has got",
        file=sys.stderr,
    )


@pin.command("list", cls=Command)
def list_pins(state_dir: StateDir = None, listen: Listen = USUAL_LISTEN, as_json: Json = False) -> None:
    """Print how far each pin has got at each site, as the server last saw it.

    Example: xorcast pin list
    """
    progress = _editor(state_dir, listen).progress()
    if as_json:
        pins = msgspec.to_builtins([{"pin": pinned, "sites": rows} for pinned, rows in progress.items()])
        for entry in pins:
            entry.update(entry.pop("pin"))
            for row in entry["sites"]:
                del row["pin"]
        print(json.dumps({"pins": pins}))
        return
    table = []
    for pinned, rows in progress.items():
        times = [
            f"{moment.astimezone():%Y-%m-%d %H:%M}" if moment else "" for moment in (pinned.by, pinned.until)
        ]
        for row in rows:
            percent = 100 * (row.size_bytes - row.lacking_bytes) // max(1, row.size_bytes)
            held = f"{percent}% of {show_amount(row.size_bytes, 'B')}"
            table.append([pinned.path or ".", row.site, *times, held, row.state])
        if not rows:
            table.append([pinned.path or ".", pinned.site or "all", *times, "", "not begun"])
    if table:
        print_table(
            ["Path", "Site", "By", "Until", "Held", "State"], [[*map(printable, row)] for row in table]
        )
    else:
        print("xorcast: nothing is pinned; xorcast pin add PATH pins a title", file=sys.stderr)


@pin.command(cls=Command)
def remove(
    path: TitlePath, sites: Sites = None, state_dir: StateDir = None, listen: Listen = USUAL_LISTEN
) -> None:
    """End a pin. Sites keep its titles until they need the room.

    Example: xorcast pin remove "Lessons/Week 3"
    """
    _editor(state_dir, listen).remove(path, sites or [])
