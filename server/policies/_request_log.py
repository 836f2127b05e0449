"""Writes a row of CSV for each viewing, which the simulator and the planner read as a trace."""

import asyncio
import codecs
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ...shared import (
    UserError,
    Video,
    VideoCatalog,
    Warner,
    guard_formulas,
    is_accessory,
    is_manifest,
    now,
    open_private,
    reason,
    to_the_end,
)
from ..sites._site import Site

_HEADER = "time", "client", "title", "watched_bytes"
# A viewing is over after this long without a read, so a longer pause makes two rows.
_OVER_AFTER_S = 60.0
_LONGEST_ROW_BYTES = 64 << 10
_PLAIN_CELL = re.compile(r"[\w./:+-]*")
_WHOLE_ROW = re.compile(rb'[^,"]+(?:,(?:[^,"]*|"(?:[^"]|"")*+")){2},[0-9]+\r?')

_Row = tuple[str, str, str, int]


@dataclass(slots=True)
class _Viewing:
    began: str
    seen_at_s: float = 0.0
    watched_bytes: int = 0


class RequestLog:
    """Feed it through `on_viewed`, and keep `run` going as a task, which writes viewings as they end.

    Making one raises UserError if the file cannot be written, or holds something else.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._viewings: dict[tuple[str, str], _Viewing] = {}
        self._unwritten: list[_Row] = []
        self._warn = Warner(every_s=600)
        try:
            with open_private(path, "a+b") as file:
                file.seek(0)
                first_line = file.readline(100).removeprefix(codecs.BOM_UTF8).strip()
        except OSError as error:
            raise UserError(f"cannot write {path}: {reason(error)}; give another --request-log") from error
        if not ",".join(_HEADER).encode().startswith(first_line.replace(b'"', b"")):
            raise UserError(
                f"{path} is not a request log as a server writes it, in UTF-8 with commas, "
                "and is left as it is; give another --request-log"
            )

    def on_viewed(
        self, catalog: VideoCatalog, site: Site, video: Video, symbols: range, now_s: float
    ) -> None:
        title = catalog.name(video)
        # A segment's title is the manifest that names it, or the one that names that.
        for _ in "segment", "rendition":
            title = catalog.named_by.get(title, [title])[0]
        is_saved_list = is_manifest(title) and title not in catalog.manifests
        if is_saved_list or is_accessory(title):
            return
        if (viewing := self._viewings.get((site.name, title))) is None:
            began = datetime.now(UTC).isoformat(timespec="milliseconds")
            viewing = self._viewings[site.name, title] = _Viewing(began)
        viewing.seen_at_s = now_s
        viewing.watched_bytes += len(video.offsets(symbols))

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_OVER_AFTER_S / 4)
                await to_the_end(self._write, self._take_rows(now() - _OVER_AFTER_S))
        finally:
            self._write(self._take_rows(math.inf))

    def _take_rows(self, idle_since_s: float) -> list[_Row]:
        over = [key for key, viewing in self._viewings.items() if viewing.seen_at_s < idle_since_s]
        ended = zip(over, map(self._viewings.pop, over), strict=True)
        return [(viewing.began, name, f"/{title}", viewing.watched_bytes) for (name, title), viewing in ended]

    def _write(self, rows: list[_Row]) -> None:
        """Opens the file anew each time, so that it can be rotated by renaming it."""
        self._unwritten += rows
        try:
            with open_private(self._path, "a+b") as file:
                _append(file.fileno(), self._unwritten)
            self._unwritten = []
        except OSError as error:
            self._warn(f"cannot write {self._path}: {reason(error)}; its rows are kept for the next try")


def _append(descriptor: int, rows: Sequence[Sequence[object]]) -> None:
    """All of the rows or none. Half a row that a crash has left is dropped first.

    A whole one that an editor has left without its line end is kept.
    """
    size = os.fstat(descriptor).st_size
    tail = os.pread(descriptor, _LONGEST_ROW_BYTES, max(0, size - _LONGEST_ROW_BYTES))
    last_line = tail.rpartition(b"\n")[2]
    is_unended = bool(_WHOLE_ROW.fullmatch(last_line))
    if (whole_bytes := size if is_unended else size - len(last_line)) < size:
        os.ftruncate(descriptor, whole_bytes)
    lines = (",".join(map(_cell, row)) + "\r\n" for row in (rows if whole_bytes else [_HEADER, *rows]))
    data = b"\n" * is_unended + "".join(lines).encode(errors="backslashreplace")
    try:
        while data:
            data = data[os.write(descriptor, data) :]
    except OSError:
        os.ftruncate(descriptor, whole_bytes)
        raise


def _cell(value: object) -> str:
    """Text and nothing else to a spreadsheet, whatever it takes for a separator."""
    text = guard_formulas(str(value))
    return text if _PLAIN_CELL.fullmatch(text) else '"' + text.replace('"', '""') + '"'
