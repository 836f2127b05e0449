"""Warnings about a state that may last, each given once in a while and not once a packet."""

import logging
import time
from collections import Counter

log = logging.getLogger(__name__)

_REMEMBERED = 10_000


class Warner:
    """Call it with a warning. It logs each one at most once in `every_s`, and by default only once."""

    def __init__(self, every_s: float = float("inf")) -> None:
        self._every_s = every_s
        self._given_at_s: dict[str, float] = {}
        self._repeats = Counter[str]()

    def __call__(self, text: str, key: str | None = None) -> None:
        """Texts with the same `key` count as one warning."""
        key, now_s = key or text, time.monotonic()
        if key in self._given_at_s and now_s <= self._given_at_s[key] + self._every_s:
            self._repeats[key] += 1
            return
        if len(self._given_at_s) >= _REMEMBERED:
            self._given_at_s.clear()
            self._repeats.clear()
        self._given_at_s[key] = now_s
        if repeats := self._repeats.pop(key, 0):
            text += f" (and {repeats:,} times since the last such line)"
        log.warning("%s", text, stacklevel=2)
