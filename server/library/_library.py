"""The videos on offer, read a symbol at a time.

Every read is checked against the hash from the scan: a file that changes is refused, never mixed.
Everything here blocks; call it from a worker thread.
"""

import logging
import math
import re
import sqlite3
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ...shared import (
    DEFAULT_GRACE_S,
    Listing,
    ManifestSummary,
    Opening,
    ProtocolError,
    Symbol,
    TimeIndex,
    UserError,
    Video,
    VideoCatalog,
    Warner,
    data_hash,
    digest_from_hash,
    disc_of,
    reason,
)
from .._counters import ServerCounters
from ._hash_store import HashStore, Scan, ScannedFile, was_library_of
from ._manifests import ManifestIndexer
from ._symbol_size import TitleRate, glance_at_titles, suitable_symbol_size
from .posters._posters import Posters
from .scan._inventory import Inventory
from .scan._scanner import Scanner
from .scan._watcher import Watcher
from .sources._blocks import DEFAULT_ORIGIN_CACHE_BYTES, BlockCache, Blocks
from .sources._choice import open_source
from .sources._folder import Folder
from .sources._page_cache import PageCache
from .sources._source import ChangedError

log = logging.getLogger(__name__)

# Assumed only of a library in which no file says how long it plays.
_TYPICAL_BYTES_PER_S = 700_000 / 8
# Files that are meant to be played by themselves, and so should have a time index.
_PLAYABLE_NAME = re.compile(
    r"\.(3g[2p]|asf|avi|divx|f4v|flv|m2ts?|m[24]v|mkv|mov|mp4|mpe?g|mts|mxf|ogv|rm|rmvb|ts|vob|webm|wmv|wtv"
    r"|aac|ac3|aiff?|au|flac|m4[ab]|mka|mp[23]|og[ag]|opus|wav|wma)$",
    re.IGNORECASE,
)
# An init segment is a header of about a kilobyte a track.
_LONGEST_INIT_BYTES = 64 << 10
_READ_AGAIN_S = 30.0


class UnreadableError(Exception):
    """A file no longer gives the bytes that it was scanned with."""


class Changes(NamedTuple):
    videos: list[Listing]
    manifests: dict[str, ManifestSummary | None]


@dataclass(frozen=True)
class LibraryOptions:
    settle_s: float = 0
    grace_s: float = DEFAULT_GRACE_S
    origin_cache_bytes: int = DEFAULT_ORIGIN_CACHE_BYTES
    pattern_symbol_s: float = math.inf
    """For the choice of a symbol size."""
    may_be_empty: bool = False
    follows_links: bool = False


class Library:
    """The videos in a folder or at a URL: its `catalog`, and checked reads of its symbols.

    Making one raises UserError if a place that is new to the store cannot be listed. Without a symbol size it
    takes the store's, or chooses one. Then `advance` the scan, `read` symbols, and `close` it.
    `read` raises UnreadableError.
    """

    def __init__(
        self,
        location: Path | str,
        symbol_size: int | None,
        store: Path | None = None,
        options: LibraryOptions | None = None,
        counters: ServerCounters | None = None,
    ) -> None:
        options, counters = options or LibraryOptions(), counters or ServerCounters()
        self.missing: dict[Video, Scan] = {}
        """Videos that have vanished, and are kept for a while in case they come back."""
        self.read_segment: Callable[[Symbol], tuple[bytes, bytes]] | None = None
        """Reads the segments of channels, which are kept elsewhere."""
        self._glanced: list[TitleRate] = []
        with ExitStack() as stack:
            watcher = stack.enter_context(closing(Watcher()))
            source = open_source(
                location, lambda root: Folder(root, options.follows_links, watcher.on_walked)
            )
            self._source = stack.enter_context(closing(source))
            if not was_library_of(store, source.name):
                source.check()
            self._store = HashStore(
                store, symbol_size, lambda: suitable_symbol_size(self.glance(), options.pattern_symbol_s)
            )
            stack.callback(self._store.close)
            symbol_size = self.symbol_size = self._store.symbol_size
            self._inventory = Inventory(self._store, source.name, options.grace_s)
            self.scanner = Scanner(
                source,
                self._store,
                self._inventory,
                symbol_size,
                options.settle_s,
                counters,
                watcher,
                options.may_be_empty,
            )
            stack.callback(self.scanner.close)
            self.posters = Posters(source, self._store, self._find_file, self._read_whole, counters)
            stack.callback(self.posters.close)
            self._blocks: Blocks = PageCache(source.name, symbol_size)
            if source.is_remote:
                folder, limit_bytes = store.parent if store else None, options.origin_cache_bytes
                try:
                    self._blocks = BlockCache(source, folder, limit_bytes, symbol_size, counters)
                except OSError as error:
                    problem = f"cannot write in {folder}: {reason(error)}"
                    raise UserError(f"{problem}; check --state-dir") from error
                stack.callback(self._blocks.close)
            self.close = stack.pop_all().close
        self.catalog = VideoCatalog(symbol_size)
        self.numbering, self.is_symbol_size_open = self._store.numbering, self._store.is_symbol_size_open
        self.has_long_openings = bool(self._store.fact("has_long_openings"))
        self._revision = -1, True
        self._read_again_at_s = math.inf
        """When to try a manifest again that could not be read."""
        self._files: dict[str, ScannedFile] = {}
        self._copies: dict[Video, dict[str, ScannedFile]] = {}
        """The files that have each video's bytes, by path."""
        self._listings: dict[Video, Listing] = {}
        self._manifest_indexer = ManifestIndexer(self._read_whole)
        self._summaries: dict[str, ManifestSummary] = {}
        self._unindexed: set[str] = set()
        self._warn, self._warn_once = Warner(every_s=600), Warner()

    def advance(self, within_s: float) -> Changes:
        """Scan for at most about so long. The caller must apply what has changed to the catalog.

        Raises UserError if the first scan finds nothing to serve.
        """
        self.scanner.advance(within_s)
        revision = self._inventory.revision, self.scanner.is_first_scan
        if revision == self._revision and time.monotonic() < self._read_again_at_s:
            return Changes([], {})
        self._revision, self._read_again_at_s = revision, math.inf
        return self._adopt(self._inventory.offered())

    def glance(self) -> list[TitleRate]:
        """Get an idea of the bit rates before the first scan is over."""
        self._glanced = self._glanced or glance_at_titles(self._source)
        return self._glanced

    def settle_symbol_size(self) -> None:
        with suppress(sqlite3.Error):
            self._store.settle_symbol_size()

    @property
    def symbols_per_s(self) -> float:
        """The bit rate of the middle video."""
        listings = self.catalog.listings.values()
        rates = [1000 * listing.size / listing.duration_ms for listing in listings if listing.duration_ms]
        rates += [title.bytes_per_s for title in self._glanced if self.scanner.is_first_scan]
        return statistics.median(rates or [_TYPICAL_BYTES_PER_S]) / self.symbol_size

    def time_index(self, video: Video) -> TimeIndex | None:
        for path, file in self._copies.get(video, {}).items():
            try:
                return self._store.time_index(file.scan) if self._is_timed(video) else None
            except (ProtocolError, sqlite3.Error):
                self._inventory.suspects.add(path)
        return None

    def opening(
        self, video: Video, opening_s: float | None, find: Callable[[Video, TimeIndex, float | None], Opening]
    ) -> Opening | None:
        """What `find` gives is stored, so that a start need not read every time index."""
        if video in self._copies and not self._is_timed(video):
            return None
        opening = None
        with suppress(sqlite3.Error):
            scan = self._scan_of(video)
            opening = self._store.opening(scan, opening_s) if scan else None
            if scan and not opening and (index := self.time_index(video)):
                opening = find(video, index, opening_s)
                self._store.put_opening(scan, opening_s, opening)
        return opening

    def lengthen_openings(self) -> None:
        self.has_long_openings = True
        with suppress(sqlite3.Error):
            self._store.forget_openings()
            self._store.put_fact("has_long_openings", True)

    def hashes(self, video: Video, chunk: int) -> bytes:
        """Of each symbol of the chunk, end to end. Empty if they cannot be had."""
        with suppress(sqlite3.Error):
            if scan := self._scan_of(video):
                return self._store.hashes(scan.key, chunk)
        return b""

    def prefetch(self, symbol: Symbol, reads_on: bool) -> None:
        """Have the symbol's block fetched, and if a stream `reads_on` from it, those that follow."""
        for path, file in islice(self._copies.get(symbol.video, {}).items(), 1):
            self._blocks.prefetch(path, file.stamp, symbol.offset, reads_on)

    def read(self, symbol: Symbol) -> tuple[bytes, bytes]:
        """The symbol's digest and its bytes, from the first copy of the file that still has them."""
        if self.read_segment and symbol.video in self.catalog.segments:
            return self.read_segment(symbol)
        problem = "the video has left the library"
        for path, file in self._copies.get(symbol.video, {}).items():
            try:
                data = self._blocks.read(path, file.stamp, symbol.size, symbol.offset)
            except ChangedError:
                data = b""
            except OSError as error:
                problem = f"{path!r} cannot be read on the server: {reason(error)}"
                continue
            if (hashed := data_hash(data)) == self._store.hash(file.scan, symbol.number):
                return digest_from_hash(symbol, hashed), data
            self._blocks.forget(path)
            self._inventory.suspects.add(path)
            problem = f"{path!r} has changed on the server; open it again in a moment"
        raise UnreadableError(problem)

    def _is_timed(self, video: Video) -> bool:
        return bool((listing := self._listings.get(video)) and listing.duration_ms)

    def _scan_of(self, video: Video) -> Scan | None:
        return next((file.scan for file in self._copies.get(video, {}).values()), self.missing.get(video))

    def _find_file(self, path: str) -> tuple[str, ScannedFile] | None:
        """With its path as the library spells it."""
        file = self._files.get(path := self.catalog.spelling(path))
        return (path, file) if file else None

    def _read_whole(self, path: str) -> bytes | None:
        """A small file. It is stored, so that a restart need not fetch it."""
        scan, body = self._files[path].scan, None
        with suppress(UnreadableError, sqlite3.Error):
            if (body := self._store.body(scan)) is None:
                symbols = (Symbol(scan.video, number) for number in range(scan.video.symbol_count))
                body = b"".join(self.read(symbol)[1] for symbol in symbols)
                self._store.put_body(scan, body)
        if body is None:
            self._read_again_at_s = time.monotonic() + _READ_AGAIN_S
        return body

    def _warn_of_unindexed(self, paths: set[str]) -> None:
        for path in sorted(paths - self._unindexed):
            if _PLAYABLE_NAME.search(path) and not self._is_init_segment(path):
                log.warning(
                    "cannot index %r: it is damaged, or not of a known format; "
                    "it is served all the same, but gains little",
                    path,
                )
        self._unindexed = paths

    def _is_init_segment(self, path: str) -> bool:
        """Whether it is a header for fragments and has none. It is written long before its manifest."""
        data = self._files[path].stamp.size <= _LONGEST_INIT_BYTES and self._read_whole(path)
        return bool(data and b"mvex" in data and b"moof" not in data)

    def _adopt(self, files: dict[str, ScannedFile]) -> Changes:
        """Make these the files on offer, and say how that changes the catalog."""
        copies: dict[Video, dict[str, ScannedFile]] = {}
        for path, file in files.items():
            copies.setdefault(file.scan.video, {})[path] = file
        before, missing_before = self._copies, self.missing
        self.missing = {scan.video: scan for scan in self._inventory.missing() if scan.video not in copies}
        self._files, self._copies = files, copies
        videos = [*{**before, **copies, **missing_before, **self.missing}]
        try:
            self._store.number(videos)
        except sqlite3.Error as error:
            self._warn(f"cannot store the videos' numbers: {error}; check --state-dir")
        durations_ms = {path: file.scan.duration_ms for path, file in files.items() if file.scan.duration_ms}
        by_path = {path: file.scan.video for path, file in files.items()}
        summaries, segments = self._manifest_indexer.index(by_path, durations_ms)
        untimed = files.keys() - durations_ms.keys() - segments
        # The manifest that names a segment may be yet to come.
        if self.scanner.progress.left_bytes or self.scanner.is_first_scan:
            self._inventory.untimed &= untimed
        else:
            self._inventory.untimed = untimed
            self._warn_of_unindexed({path for path in untimed if not files[path].scan.is_index_stale})
        for disc in set(filter(None, map(disc_of, files))):
            self._warn_once(
                f"{disc!r} is a copy of a disc, which is not listed as a title; "
                "open it by WebDAV in a player such as Kodi, or make one file of it"
            )
        changes = Changes([], {})
        for path in self._summaries | summaries:
            if summaries.get(path) != self._summaries.get(path):
                changes.manifests[path] = summaries.get(path)
        self._summaries = summaries
        listings = {}
        for video in videos:
            paths, listed = list(copies.get(video, ())), self._listings.get(video)
            duration_ms = next((durations_ms.get(path) for path in paths if path not in segments), None)
            listing = Listing(self._store.numbers[video], video.content_id, video.size, duration_ms, paths)
            listings[video] = listing
            # A new time index may change the opening.
            is_rescanned = _scans(copies, video) != _scans(before, video)
            if listing != listed or is_rescanned or (video in missing_before) != (video in self.missing):
                changes.videos.append(listing)
        self._listings = listings
        return changes


def _scans(copies: dict[Video, dict[str, ScannedFile]], video: Video) -> list[Scan]:
    return [file.scan for file in copies.get(video, {}).values()]
