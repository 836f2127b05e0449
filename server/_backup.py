"""A copy of a server's state in one ZIP file, and putting it back.

- It can be made beside a running server: SQLite copies the database, and the other files change in one step.
- It leaves out the channels' catch-up, which is large and soon old.
- A restore checks everything before it changes anything, and keeps the state that it replaces.
"""

import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, NamedTuple

import msgspec

from ..shared import (
    PRIVATE_FILE,
    PRIVATE_FOLDER,
    VERSION,
    StateFolder,
    UserError,
    Versioned,
    decode_text,
    open_private,
    reason,
    sync,
)
from .library._schema import FORMAT_VERSION as DATABASE_FORMAT
from .pins._pin_file import Pin, read_pins
from .web._site_keys import SiteKey, SiteKeys

_FORMAT_VERSION = 1
_MANIFEST, _DATABASE = "backup.json", "library.sqlite"
# With the latest format of each.
_JSON_FILES = {"slots.json": 1, "sites.json": 1, "pins.json": 1, "demand.json": 1, "history.json": 1}
_REPLACED = "before-restore"
_DAMAGE = zipfile.BadZipFile, zlib.error, sqlite3.DatabaseError, EOFError, KeyError, RuntimeError, ValueError


class _Manifest(Versioned, frozen=True):
    made_at: datetime
    version: str
    files: list[str]


class Restored(NamedTuple):
    made_at: datetime
    keys: dict[str, SiteKey]
    former_keys: dict[str, SiteKey] | None
    """Of the state that was replaced. None if there was none."""
    pins: list[Pin]
    kept_at: Path


def write_backup(state: StateFolder, out: IO[bytes]) -> None:
    """Raises UserError for the state, and OSError for `out`."""
    if not (names := [name for name in (_DATABASE, *_JSON_FILES) if os.access(state.path / name, os.F_OK)]):
        raise UserError(
            f"there is no server's state to be read in {state.path}; check --state-dir and the user"
        )
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        manifest = _Manifest(_FORMAT_VERSION, datetime.now(UTC).replace(microsecond=0), VERSION, names)
        archive.writestr(_MANIFEST, msgspec.json.encode(manifest))
        with tempfile.TemporaryDirectory(dir=state.path) as folder:
            for name in names:
                archive.write(_copy(state.path / name, Path(folder, name)), name)


def restore_backup(state: StateFolder, file: IO[bytes], shown_as: str) -> Restored:
    """Raises UserError, and OSError for a disk that is full."""
    with state.locked(), state.taking_turns(), tempfile.TemporaryDirectory(dir=state.path) as folder:
        staged = StateFolder(Path(folder), state.owner, state.content, state.option)
        try:
            manifest = _unpack(file, staged.path, shown_as)
            keys, pins = SiteKeys(staged).read(), read_pins(staged)
        except (*_DAMAGE, msgspec.DecodeError) as error:
            raise UserError(
                f"{shown_as} is damaged, or is no backup of xorcast; nothing was changed"
            ) from error
        present = [
            *state.path.glob(f"{_DATABASE}*"),
            *filter(Path.exists, map(state.path.joinpath, _JSON_FILES)),
        ]
        former_keys = None
        with suppress(UserError):
            former_keys = SiteKeys(state).read() if present else None
        kept_at, owner = state.path / _REPLACED, state.path.stat().st_uid
        if present:
            shutil.rmtree(kept_at, ignore_errors=True)
            kept_at.mkdir(PRIVATE_FOLDER)
        for path in present:
            path.replace(kept_at / path.name)
        for name in manifest.files:
            (staged.path / name).replace(state.path / name)
        # Root may restore for a service, which must still be able to use the files.
        for name in *manifest.files, _REPLACED, "xorcast.lock":
            with suppress(OSError):
                os.chown(state.path / name, owner, -1, follow_symlinks=False)
        sync(state.path)
    return Restored(manifest.made_at, keys, former_keys, pins, kept_at)


def _copy(source: Path, target: Path) -> Path:
    try:
        if source.name != _DATABASE:
            return Path(shutil.copy(source, target))
        target.touch(PRIVATE_FILE)
        with closing(sqlite3.connect(source)) as original, closing(sqlite3.connect(target)) as copy:
            original.backup(copy)
    except (OSError, sqlite3.Error) as error:
        raise UserError(f"cannot copy {source}: {reason(error)}; check the user and the disk") from error
    return target


def _unpack(file: IO[bytes], folder: Path, shown_as: str) -> _Manifest:
    def check_format(found: int, latest: int) -> None:
        if found > latest:
            raise UserError(f"{shown_as} is from a later xorcast than {VERSION}; upgrade this one first")

    with zipfile.ZipFile(file) as archive:
        check_format(msgspec.json.decode(archive.read(_MANIFEST), type=Versioned).format, _FORMAT_VERSION)
        manifest = msgspec.json.decode(archive.read(_MANIFEST), type=_Manifest)
        for name in manifest.files:
            latest = DATABASE_FORMAT if name == _DATABASE else _JSON_FILES[name]
            with archive.open(name) as packed, open_private(folder / name, "xb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            check_format(_format_of(folder / name), latest)
            sync(folder / name)
    return manifest


def _format_of(path: Path) -> int:
    if path.name != _DATABASE:
        return msgspec.json.decode(decode_text(path.read_bytes()), type=Versioned).format
    with closing(sqlite3.connect(path)) as db:
        if db.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError
        return int(db.execute("PRAGMA user_version").fetchone()[0])
