"""Writes a row of CSV for each viewing, which the simulator and the planner read as a trace."""

import asyncio
import csv
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ...shared import UserError, Video, VideoCatalog, Warner, now, reason
from .._origin import Member

_HEADER = "time", "client", "title", "watched_bytes"
# A viewing is over after this long without a read, so a longer pause makes two rows.
_OVER_AFTER_S = 60.0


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
        self._warn = Warner(every_s=600)
        try:
            with path.open("a+b") as file:
                file.seek(0)
                first_line = file.readline(100).strip()
        except OSError as error:
            raise UserError(f"cannot write {path}: {reason(error)}; give another --request-log") from error
        if first_line not in (b"", ",".join(_HEADER).encode()):
            raise UserError(f"{path} is not a request log, and is left as it is; give another --request-log")

    def on_viewed(
        self, catalog: VideoCatalog, member: Member, video: Video, start: int, stop: int, now_s: float
    ) -> None:
        title = catalog.name(video)
        # A segment's title is the manifest that names it, or the one that names that.
        for _ in "segment", "rendition":
            title = catalog.named_by.get(title, [title])[0]
        if (viewing := self._viewings.get((member.name, title))) is None:
            began = datetime.now(UTC).isoformat(timespec="milliseconds")
            viewing = self._viewings[member.name, title] = _Viewing(began)
        viewing.seen_at_s = now_s
        viewing.watched_bytes += min(stop * video.symbol_size, video.size) - start * video.symbol_size

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_OVER_AFTER_S / 4)
                self._write(now() - _OVER_AFTER_S)
        finally:
            self._write(math.inf)

    def _write(self, idle_since_s: float) -> None:
        """Opens the file anew each time, so that it can be rotated by renaming it."""
        over = {key: it for key, it in self._viewings.items() if it.seen_at_s < idle_since_s}
        try:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                writer = csv.writer(file)
                writer.writerows([] if file.tell() else [_HEADER])
                # The slash keeps a spreadsheet from taking a name for a formula.
                writer.writerows(
                    [it.began, name, f"/{title}", it.watched_bytes] for (name, title), it in over.items()
                )
        except OSError as error:
            self._warn(f"cannot write {self._path}: {reason(error)}; its rows are kept for the next try")
            return
        for key in over:
            del self._viewings[key]
