"""How far the reading of new files has come."""

import threading
import time

from ..._counters import ServerCounters

# Until then, starting up would outweigh reading.
_LEAST_FOR_A_FORECAST_S = 2.0


class ScanProgress:
    """Counts from when there was last nothing to read. Safe in any thread."""

    def __init__(self, counters: ServerCounters) -> None:
        self.done_bytes = self.total_bytes = 0
        self._counters = counters
        self._began_at_s = 0.0
        self._read_bytes: dict[str, int] = {}
        """Of the files that are being read."""
        self._lock = threading.Lock()

    @property
    def left_bytes(self) -> int:
        return max(0, self.total_bytes - self.done_bytes)

    @property
    def left_s(self) -> float | None:
        spent_s = time.monotonic() - self._began_at_s
        if not self.left_bytes:
            return 0
        if not self.done_bytes or spent_s < _LEAST_FOR_A_FORECAST_S:
            return None
        return round(spent_s * self.left_bytes / self.done_bytes, 1)

    def expect(self, unfinished_bytes: int) -> None:
        """The sizes of all files that wait, or are being read."""
        with self._lock:
            if unfinished_bytes and not (self.left_bytes or self._read_bytes):
                self.done_bytes, self._began_at_s = 0, time.monotonic()
            self.total_bytes = self.done_bytes - sum(self._read_bytes.values()) + unfinished_bytes

    def on_read(self, path: str, is_hashed: bool, read_bytes: int) -> None:
        with self._lock:
            self._read_bytes[path] = self._read_bytes.get(path, 0) + read_bytes
            self.done_bytes += read_bytes
            if is_hashed:
                self._counters.hashed_bytes += read_bytes

    def on_ended(self, path: str, size: int) -> None:
        with self._lock:
            self.done_bytes += size - self._read_bytes.pop(path, 0)
