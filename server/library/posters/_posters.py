"""Finds the files that a poster can be made from, has it made once, and stores it."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import islice

from ....shared import ManifestError, Video, Warner, check_size, is_manifest, read_manifest
from ..._counters import ServerCounters
from .._hash_store import HashStore, ScannedFile
from ..sources._source import ChangedError, Source
from ._worker import Worker

NamedFile = tuple[str, ScannedFile]

# Some renditions are only sound or subtitles, and some segments are black.
_MOST_TRIED_SEGMENTS = 8
_MOST_OPENED_MANIFESTS = 8
_SEGMENT_PLACES = 0.2, 0.5
_IDLE_S = 30.0


class Posters:
    """`start` posters from any thread. They are made one at a time, and so take a core at most."""

    def __init__(
        self,
        source: Source,
        store: HashStore,
        find: Callable[[str], NamedFile | None],
        read_whole: Callable[[str], bytes | None],
        counters: ServerCounters,
    ) -> None:
        self._source = source
        self._store = store
        self._find = find
        self._read_whole = read_whole
        self._counters = counters
        self._worker = Worker()
        self._thread = ThreadPoolExecutor(1)
        self._idle_timer: threading.Timer | None = None
        self._is_closed = False
        self._warn = Warner(every_s=600)

    def start(self, path: str, video: Video) -> Future[bytes | None]:
        """It gives a WebP; empty if the file has no picture, and None if it cannot be read just now."""
        return self._thread.submit(self._poster, path, video)

    def close(self) -> None:
        self._is_closed = True
        if self._idle_timer:
            self._idle_timer.cancel()
        self._worker.interrupt()
        self._thread.submit(self._worker.stop)
        self._thread.shutdown(wait=False)

    def _poster(self, path: str, video: Video) -> bytes | None:
        if self._is_closed or not (found := self._find(path)) or found[1].scan.video != video:
            return None
        try:
            tries = self._renditions(found) if is_manifest(path) else iter([[found]])
            for files in islice(tries, _MOST_TRIED_SEGMENTS):
                if webp := self._stored_or_made(files):
                    return webp
            return b""
        except (OSError, KeyError, sqlite3.Error) as error:
            if not self._is_closed:
                self._warn(f"cannot make a poster of {path!r} just now: {error}")
            return None

    def _renditions(self, title: NamedFile) -> Iterator[list[NamedFile]]:
        """Files that play when put end to end: a whole rendition, a segment, or one after its header."""
        manifests = [title]
        for path, file in islice(manifests, _MOST_OPENED_MANIFESTS):
            try:
                check_size(file.stamp.size)
                if (data := self._read_whole(path)) is None:
                    raise ChangedError
                manifest = read_manifest(path, data)
            except ManifestError:
                continue
            others = [*filter(None, map(self._find, manifest.other_files))]
            manifests += [(name, other) for name, other in others if is_manifest(name)]
            headers = [(name, other) for name, other in others if not is_manifest(name)]
            yield from ([whole] for whole in map(self._find, manifest.indexed_files) if whole)
            for place in _SEGMENT_PLACES:
                for at, track in enumerate(filter(None, manifest.tracks)):
                    segment = track[int(place * len(track))]
                    if found := self._find(segment.path):
                        # A manifest names its headers in the order of its tracks.
                        header = headers[at : at + 1] or headers[:1]
                        yield [found] if found in header else [*header, found]

    def _stored_or_made(self, files: list[NamedFile]) -> bytes:
        scan = files[-1][1].scan
        if (webp := self._store.poster(scan)) is None:
            webp = self._make(files)
            # On a full disk it is made again the next time.
            with suppress(sqlite3.Error):
                self._store.put_poster(scan, webp)
        return webp

    def _make(self, files: list[NamedFile]) -> bytes:
        with ExitStack() as stack:
            stack.callback(self._stop_worker_when_idle)
            opened = [
                (file.stamp.size, stack.enter_context(self._source.open(path, file.stamp)))
                for path, file in files
            ]

            def read(size: int, offset: int) -> bytes:
                for file_bytes, read_range in opened:
                    if offset < file_bytes:
                        data = read_range(min(size, file_bytes - offset), offset)
                        if self._source.is_remote:
                            self._counters.origin_bytes += len(data)
                        return data
                    offset -= file_bytes
                return b""

            return self._worker.make(files[-1][0], sum(size for size, _ in opened), read)

    def _stop_worker_when_idle(self) -> None:
        def stop() -> None:
            with suppress(RuntimeError):  # It has been closed meanwhile.
                self._thread.submit(self._worker.stop)

        if self._idle_timer:
            self._idle_timer.cancel()
        self._idle_timer = threading.Timer(_IDLE_S, stop)
        self._idle_timer.daemon = True
        self._idle_timer.start()
