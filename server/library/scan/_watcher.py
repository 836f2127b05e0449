"""Takes the system's word that something in a folder has changed, so that the library is listed soon.

That word is only a hint. Network mounts give none, and polling finds every change without it.
"""

import logging
import threading

from ....shared import Warner

# The thread looks this often whether it is to stop, and gathers changes for at most `_GATHER_MS`.
_STEP_MS, _GATHER_MS = 100, 500
# It may hang on a mount that has gone.
_STOP_WITHIN_S = 2.0

# It would log every change.
logging.getLogger("watchfiles").setLevel(logging.ERROR)


class Watcher:
    """Tell it `on_walked` of each listing, and clear `has_news` before the next. Safe in any thread."""

    def __init__(self) -> None:
        self.has_news = False
        self._walked: set[str] = set()
        self._folders: set[str] = set()
        self._running: tuple[threading.Thread, threading.Event] | None = None
        self._lock = threading.Lock()
        self._is_closed = False
        self._warn = Warner()

    @property
    def has_begun(self) -> bool:
        return self._running is not None

    def on_walked(self, folders: set[str]) -> None:
        self._walked = folders

    def watch(self) -> None:
        """Each folder by itself, since a recursive watch would enter hidden folders and follow any link."""
        with self._lock:
            if (folders := self._walked) != self._folders and not self._is_closed:
                self._stop()
                self._folders, stop = folders, threading.Event()
                self._running = threading.Thread(target=self._listen, args=(folders, stop), daemon=True), stop
                self._running[0].start()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._stop()

    def _stop(self) -> None:
        if self._running:
            thread, stop = self._running
            stop.set()
            thread.join(_STOP_WITHIN_S)

    def _listen(self, folders: set[str], stop: threading.Event) -> None:
        from watchfiles import watch  # Slow to import, and only a large library needs it.

        try:
            turns = watch(
                *folders,
                watch_filter=None,
                debounce=_GATHER_MS,
                step=_STEP_MS,
                stop_event=stop,
                force_polling=False,
                recursive=False,
                ignore_permission_denied=True,
                rust_timeout=_GATHER_MS,
                yield_on_timeout=True,
            )
            for turn, changes in enumerate(turns):
                # Something may have changed between the listing and the start of the watch.
                if changes or turn == 0:
                    self.has_news = True
        except FileNotFoundError:
            self._folders, self.has_news = set(), True
        except (OSError, RuntimeError) as error:
            self._warn(
                f"the system will not announce changes, so new files take longer to show: {error}",
                key="watching",
            )
