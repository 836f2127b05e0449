"""Warnings about a state that may last, each given once in a while and not once a packet."""

import logging
import time

log = logging.getLogger(__name__)

_REMEMBERED = 10_000


class Warner:
    """Call it with a warning. It logs each one at most once in `every_s`, and by default only once."""

    def __init__(self, every_s: float = float("inf")) -> None:
        self._every_s = every_s
        self._given_at_s: dict[str, float] = {}

    def __call__(self, text: str, key: str | None = None) -> None:
        """Texts with the same `key` count as one warning."""
        key, now_s = key or text, time.monotonic()
        if key not in self._given_at_s or now_s > self._given_at_s[key] + self._every_s:
            if len(self._given_at_s) >= _REMEMBERED:
                self._given_at_s.clear()
            self._given_at_s[key] = now_s
            log.warning("%s", text)
