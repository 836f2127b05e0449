"""Keeps up with the library: lists it now and then, and has what is new read.

A file that cannot be read is left out with a warning, and a listing that fails changes nothing. A manifest is
read after the files in its folder, so that no player is told of a segment that is not on offer.
"""

import logging
import sqlite3
import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from ....shared import UserError, Video, Warner, is_manifest, reason
from ..._counters import ServerCounters
from .._hash_store import HashStore
from ..sources._daemon_pool import DaemonPool
from ..sources._folder import empty_library
from ..sources._source import ChangedError, Source, Stamp
from ._inventory import Inventory
from ._progress import ScanProgress
from ._readers import Readers
from ._reading import Job, ScanResult
from ._settling import Settling, folder_of
from ._watcher import Watcher

log = logging.getLogger(__name__)

# Polling works on network and container mounts, where change notifications do not.
_POLL_EVERY_S = 1.0
# While no file is new, each wait is a little longer than the last.
_SLOWING, _MOST_SLOWED = 1.05, 4
# A bucket's listings are paid for.
_POLL_REMOTE_EVERY_S, _RETRY_REMOTE_S = 30.0, 5.0
# A large library is listed less often, so that listing takes at most this share of the time.
_MAX_POLLING_SHARE = 0.05
# Or this share, while the system announces changes. Its word is looked for this often.
_MAX_ANNOUNCED_SHARE, _LOOK_FOR_NEWS_S = 0.3, 0.5


class Scanner:
    """Call `advance` again and again, from one thread at a time, and take the files from `inventory`.

    `advance` raises UserError only if the first scan finds nothing to serve.
    """

    def __init__(
        self,
        source: Source,
        store: HashStore,
        inventory: Inventory,
        symbol_size: int,
        settle_s: float,
        counters: ServerCounters,
        watcher: Watcher,
        may_be_empty: bool = False,
    ) -> None:
        self.progress = ScanProgress(counters)
        self.has_listed = self.is_source_away = False
        self._may_be_empty = may_be_empty
        self._source = source
        self._watcher = watcher
        self._is_listing_announced = False
        self._store = store
        self._inventory = inventory
        self._symbol_size = symbol_size
        self._settling = Settling(settle_s)
        self._readers = Readers(source)
        self._lister = DaemonPool(1)
        self._listing: Future[dict[str, Stamp]] | None = None
        self._listed_at_s = self._earliest_s = self._earliest_announced_s = self._list_at_s = 0.0
        self._every_s = _POLL_EVERY_S
        self._queue: deque[Job] = deque()
        self._reading: dict[Future[ScanResult], Job] = {}
        self._first_untried: set[str] = set()
        """The files of the first listing that are yet to be tried."""
        self._changed: dict[str, Stamp] = {}
        """Remote files that were not as they were listed."""
        self._failure: str | None = None
        self._warn, self._warn_again = Warner(), Warner(every_s=600)

    @property
    def is_first_scan(self) -> bool:
        return bool(self._first_untried) or not self.has_listed

    @property
    def is_busy(self) -> bool:
        return bool(self._listing or self._queue or self._reading)

    @property
    def pause_s(self) -> float:
        """Until `advance` is next of use."""
        most_s = _LOOK_FOR_NEWS_S if self._watcher.has_begun else self._every_s
        return 0 if self.is_busy else min(most_s, max(0, self._next_listing_s() - time.monotonic()))

    def list_soon(self) -> None:
        self._list_at_s = 0

    def advance(self, within_s: float) -> None:
        """Blocks for so long, or until there is nothing to do."""
        until_s, was_first = time.monotonic() + within_s, self.is_first_scan
        if not self._listing and time.monotonic() >= self._next_listing_s():
            self._listed_at_s = time.monotonic()
            self._is_listing_announced, self._watcher.has_news = self._watcher.has_news, False
            self._listing = self._lister.submit(self._source.list_files, self._warn, self._inventory.stamps)
        while self.is_busy and (left_s := until_s - time.monotonic()) > 0:
            self._start_reading()
            pending: list[Future[Any]] = [*self._reading, *filter(None, [self._listing])]
            for done in wait(pending, left_s, FIRST_COMPLETED).done:
                if done in self._reading:
                    self._on_read(self._reading.pop(done), done)
                else:
                    self._on_listed(done)
        self._start_reading()
        if not (self._reading or self._first_untried):
            self._readers.stop_idle_workers()
        if was_first and not self.is_first_scan and self._failure and not self._inventory.offered():
            raise UserError(self._failure)

    def close(self) -> None:
        self._lister.shutdown()
        self._readers.close()

    def _next_listing_s(self) -> float:
        if self._watcher.has_news and not self._queue:
            return min(self._list_at_s, self._earliest_announced_s)
        return min(self._list_at_s, self._earliest_s) if self._inventory.suspects else self._list_at_s

    def _on_listed(self, listing: Future[dict[str, Stamp]]) -> None:
        now_s, self._listing = time.monotonic(), None
        slower_s = min(self._every_s * _SLOWING, _MOST_SLOWED * _POLL_EVERY_S)
        self._every_s = _POLL_EVERY_S if self._settling.next_s or self._reading else slower_s
        took_s = now_s - self._listed_at_s
        self._earliest_s = now_s + max(self._every_s, took_s / _MAX_POLLING_SHARE)
        self._earliest_announced_s = now_s + max(_POLL_EVERY_S, took_s / _MAX_ANNOUNCED_SHARE)
        self._list_at_s = self._earliest_s
        # Watching wakes the process ten times a second, which is worth it only where polling is slow.
        if self._watcher.has_begun or self._earliest_s > now_s + _MOST_SLOWED * _POLL_EVERY_S:
            self._watcher.watch()
        self._queue.clear()
        try:
            stamps = listing.result()
            # An empty folder that once had files is more likely a disk that is not mounted yet.
            if stamps or self.has_listed or self._may_be_empty or self._inventory.is_known:
                self._readers.segments.on_listed(stamps, new := self._inventory.on_listed(stamps))
                self._enqueue(new)
        except (UserError, sqlite3.Error) as error:
            self._warn_again(f"{error}. Nothing is dropped meanwhile", key="listing")
            self.is_source_away = True
            # What the last run knew stands in for the first listing.
            self.has_listed |= self._inventory.is_known
            if self._source.is_remote:
                self._list_at_s = self._earliest_s = now_s + _RETRY_REMOTE_S
            return
        if not self.has_listed:
            raise empty_library(self._source.name)
        if self.is_source_away:
            log.info("the library %s is back", self._source.name)
            self.is_source_away, self._warn_again = False, Warner(every_s=600)
        if self._source.is_remote and (self._queue or self._reading or not self._first_untried):
            self._list_at_s = max(self._list_at_s, now_s + _POLL_REMOTE_EVERY_S)
        if (settled_at_s := self._settling.next_s) is not None:
            # The first scan does not wait for a large library's turn.
            earliest_s = self._earliest_announced_s if self._is_listing_announced else self._earliest_s
            self._list_at_s = min(
                self._list_at_s, max(settled_at_s, 0 if self._first_untried else earliest_s)
            )

    def _enqueue(self, new: dict[str, Stamp]) -> None:
        known, is_first = self._store.files, not self.has_listed
        unchanged = {path for path, stamp in new.items() if self._settling.has_seen(path, stamp)}
        for path in self._settling.restless_playlists(new.keys() - unchanged):
            self._warn(
                f"the playlist {path!r} keeps changing, and a library cannot serve a live one; "
                "if it is live, give its URL to --channel"
            )
        self._first_untried = set(new) if is_first else self._first_untried & unchanged
        self.has_listed = True
        self._changed = {path: stamp for path, stamp in self._changed.items() if path in new}
        paths = self._settling.settled(new, new.keys() & known.keys(), is_first)
        jobs = [Job(path, new[path], self._symbol_size) for path in paths]
        jobs += [Job(path, known[path].stamp, self._symbol_size, False) for path in self._inventory.stale()]
        under_way = {job.path for job in self._reading.values()}
        self._queue.extend(job for job in jobs if job.path not in under_way)
        self.progress.expect(sum(job.stamp.size for job in (*self._queue, *self._reading.values())))

    def _start_reading(self) -> None:
        while self._queue and len(self._reading) < 2 * self._readers.at_once:
            job = self._queue[0]
            if is_manifest(job.path) and self._is_reading_media_in(folder_of(job.path)):
                return
            on_read = partial(self.progress.on_read, job.path, job.needs_hashes)
            self._reading[self._readers.start(self._queue.popleft(), on_read)] = job

    def _is_reading_media_in(self, folder: str) -> bool:
        paths = (job.path for job in self._reading.values())
        return any(path.startswith(folder) and not is_manifest(path) for path in paths)

    def _on_read(self, job: Job, done: Future[ScanResult]) -> None:
        self.progress.on_ended(job.path, job.stamp.size)
        try:
            self._keep(job, done.result())
        except ChangedError:
            if self._source.is_remote:
                self._on_changed(job)
        except (OSError, sqlite3.Error) as error:
            self._on_failed(job, error)
            # The whole source may be down, so the first scan gives each file a second try.
            if self._source.is_remote and self._settling.failures.get(job.path) == 1:
                self._list_at_s = min(self._list_at_s, self._earliest_s)
                return
        self._first_untried.discard(job.path)
        self._inventory.stop_awaiting(job.path)

    def _on_changed(self, job: Job) -> None:
        self._list_at_s = min(self._list_at_s, self._earliest_s)
        if self._changed.get(job.path) == job.stamp:
            self._on_failed(job, OSError("it is not of the size in the listing, or changes while it is read"))
        self._changed[job.path] = job.stamp

    def _keep(self, job: Job, result: ScanResult) -> None:
        if job.needs_hashes:
            video = Video(result.content_id, job.stamp.size, self._symbol_size)
            scan = self._store.add_scan(video, result.hashes, result.time_index, bool(result.manifest))
            self._inventory.on_scanned(job.path, job.stamp, scan, result.manifest)
        elif (file := self._store.files.get(job.path)) and file.stamp == job.stamp:
            scan = self._store.put_index(file.scan.key, file.scan.video, result.time_index)
            self._inventory.on_indexed(scan)

    def _on_failed(self, job: Job, error: Exception) -> None:
        if not job.needs_hashes:
            self._warn(f"keeping the old time index of {job.path!r}: {reason(error)}")
            return
        self._settling.on_failed(job.path, job.stamp)
        if isinstance(error, sqlite3.Error):
            self._warn(f"leaving out {job.path!r}: its hashes cannot be stored: {error}")
            self._failure = (
                f"cannot store the library's hashes: {error} (SQLite {sqlite3.sqlite_version}); "
                "give another --state-dir"
            )
        else:
            self._warn(f"leaving out {job.path!r}: {reason(error)}")
            self._failure = f"no file in the library {self._source.name} can be read; check their permissions"
