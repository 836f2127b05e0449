"""Decides when a new file has stopped changing, and when one that could not be read is tried again."""

import time

from ....shared import is_manifest
from ..sources._source import Stamp

# A file is offered once it has not changed for this long. Longer is safer with a slow copy, but keeps viewers
# waiting.
DEFAULT_SETTLE_S = 3.0

# Shorter, as caches are not filled until the first scan is over.
_FIRST_SETTLE_S = 1.0
# A file that could not be read waits this many settling times, and twice as long after each further failure.
_SETTLES_BEFORE_RETRY = 10
_LONGEST_RETRY_S = 3600.0
# A playlist looks live once it has changed so often, with no longer pause than this.
_LIVE_CHANGES, _LIVE_PAUSE_S = 4, 120.0


class Settling:
    """Give it the new files of each listing, and take those that are `settled`."""

    def __init__(self, settle_s: float) -> None:
        self.failures: dict[str, int] = {}
        self._settle_s = settle_s
        self._changes: dict[str, tuple[int, float]] = {}
        """How often each playlist has changed lately, and when last."""
        self._ready_at_s: dict[tuple[str, Stamp], float] = {}

    @property
    def next_s(self) -> float | None:
        """When the next file may have settled, by the monotonic clock."""
        now_s = time.monotonic()
        return min((at_s for at_s in self._ready_at_s.values() if at_s > now_s), default=None)

    def has_seen(self, path: str, stamp: Stamp) -> bool:
        return (path, stamp) in self._ready_at_s

    def settled(self, new: dict[str, Stamp], rewritten: set[str], is_first: bool) -> list[str]:
        """In the order to read them: each manifest comes after all that lies in its folder."""
        now_s, before = time.monotonic(), self._ready_at_s
        self._ready_at_s = {
            (path, stamp): before.get((path, stamp), now_s + self._wait_s(stamp, is_first))
            for path, stamp in new.items()
        }
        self.failures = {path: count for path, count in self.failures.items() if path in new}
        settled = {path for (path, _), at_s in self._ready_at_s.items() if at_s <= now_s}
        # A rewritten manifest waits only for the new segments that it may name.
        growing = [path for path in new.keys() - settled if not is_manifest(path)]
        for path in rewritten - self.failures.keys():
            if is_manifest(path) and not any(other.startswith(folder_of(path)) for other in growing):
                settled.add(path)
        return sorted(settled, key=_reading_order)

    def restless_playlists(self, changed: set[str]) -> list[str]:
        """Those of the paths that look like live playlists. Give it what has changed at each listing."""
        now_s, playlists = time.monotonic(), [path for path in changed if path.lower().endswith(".m3u8")]
        changes = {path: seen for path, seen in self._changes.items() if now_s < seen[1] + _LIVE_PAUSE_S}
        self._changes = changes | {path: (changes.get(path, (0,))[0] + 1, now_s) for path in playlists}
        return [path for path in playlists if self._changes[path][0] >= _LIVE_CHANGES]

    def on_failed(self, path: str, stamp: Stamp) -> None:
        count = self.failures[path] = self.failures.get(path, 0) + 1
        wait_s = _SETTLES_BEFORE_RETRY * self._settle_s * 2 ** min(count - 1, 20)
        self._ready_at_s[path, stamp] = time.monotonic() + min(wait_s, _LONGEST_RETRY_S)

    def _wait_s(self, stamp: Stamp, is_first: bool) -> float:
        if not is_first:
            return self._settle_s
        settle_s = min(self._settle_s, _FIRST_SETTLE_S)
        return settle_s if abs(time.time() - stamp.modified_ns / 1e9) < settle_s else 0


def _reading_order(path: str) -> tuple[str, str]:
    if is_manifest(path):
        return folder_of(path) + "\U0010ffff", path  # No character sorts after this one.
    return path, path


def folder_of(path: str) -> str:
    return path[: path.rfind("/") + 1]
