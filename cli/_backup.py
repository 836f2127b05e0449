"""`xorcast backup` and `xorcast restore`."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ..server import Restored, restore_backup, write_backup
from ..shared import UserError, printable, reason, replacing
from ._state_options import USUAL_LISTEN, Listen, StateDir, server_state

_PIPE = Path("-")


def backup(
    file: Annotated[Path, typer.Argument(help="Where to write the backup; - for stdout.")],
    state_dir: StateDir = None,
    listen: Listen = USUAL_LISTEN,
) -> None:
    """Copy a server's state into one file, while the server runs.

    Example: xorcast backup xorcast-backup.zip
    """
    state = server_state(state_dir, listen)
    if file == _PIPE and sys.stdout.isatty():
        raise UserError("a backup is no text for a terminal; give a file, or a pipe")
    try:
        if file != _PIPE and file.exists() and not file.is_file():
            raise UserError(f"{file} is a folder or a device; give a file's name, or - for stdout")
        if file == _PIPE:
            write_backup(state, sys.stdout.buffer)
        else:
            with replacing(file) as out:
                write_backup(state, out)
    except OSError as error:
        raise UserError(f"cannot back up to {file}: {reason(error)}; check the user and the disk") from error


def restore(
    file: Annotated[Path, typer.Argument(help="What xorcast backup wrote; - for stdin.")],
    state_dir: StateDir = None,
    listen: Listen = USUAL_LISTEN,
) -> None:
    """Put a backup in place of a stopped server's state.

    Example: xorcast restore xorcast-backup.zip
    """
    state = server_state(state_dir, listen)
    try:
        with tempfile.TemporaryFile() if file == _PIPE else file.open("rb") as opened:
            if file == _PIPE:
                shutil.copyfileobj(sys.stdin.buffer, opened)
            restored = restore_backup(state, opened, "the input" if file == _PIPE else str(file))
    except OSError as error:
        raise UserError(f"cannot restore {file}: {reason(error)}; check the file and the disk") from error
    print(f"Restored the state of {restored.made_at.astimezone():%Y-%m-%d %H:%M} to {state.path}")
    print("\n".join(map(printable, _describe(restored))))


def _describe(restored: Restored) -> list[str]:
    keys, former = restored.keys, restored.former_keys
    lines = [f"Keys: {', '.join(sorted(keys)) or 'none'}"]
    pins = [f"{pin.path or '.'} at {pin.site or 'all sites'}" for pin in restored.pins]
    lines.append(f"Pins: {'; '.join(pins) or 'none'}")
    if former is None:
        return [*lines, *["If you have removed one of those sites since, remove it again."] * bool(keys)]
    if back := sorted(name for name in keys if keys[name] != former.get(name)):
        lines.append(f"These keys are let in again, and may need xorcast site remove: {', '.join(back)}")
    if lost := sorted(name for name in former if former[name] != keys.get(name)):
        lines.append(f"These sites' newer keys are not in the backup, and are refused: {', '.join(lost)}")
    return [*lines, f"The state from before is in {restored.kept_at}"]
