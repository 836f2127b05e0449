"""Tells sites what the library has and what to hold of it, and tells them again when that changes.

Sites are told only which pages of the catalog have changed, and ask for those.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from ...shared import (
    Catalog,
    Listing,
    ManifestEntry,
    Pages,
    Plan,
    Progress,
    Video,
    VideoCatalog,
    VideoEntry,
    now,
    pack_entry,
    to_the_end,
)
from .._counters import ServerCounters
from ..library._library import Changes, Library
from ..pipeline._scheduler import Scheduler
from ._opening import find_opening, needs_long_opening
from ._policy import CachePolicy
from .auto._past_viewings import PastViewings

log = logging.getLogger(__name__)

# New titles are offered this often, and less often where offering would take more than a tenth of the time.
_ROUND_S, _ROUNDS_PER_PUBLISHING = 0.5, 10
# With more than this share of its bytes missing, the library is taken to have lost a mount.
_TOLERATED_MISSING = 0.05
# A link must be bad for longer than a fade lasts.
_LOOK_AT_LINKS_S, _LOOKS_IN_A_ROW = 2.0, 5


class Publisher:
    """Keep `run` going as a task, to drive the scan. Once it `has_begun`, give sites a `first_notice`."""

    def __init__(
        self,
        library: Library,
        policy: CachePolicy,
        scheduler: Scheduler,
        opening_s: float | None,
        counters: ServerCounters,
    ) -> None:
        self.pages = Pages()
        self.has_begun, self.has_scanned = asyncio.Event(), asyncio.Event()
        self.missing: dict[int, Listing] = {}
        """By number, the videos that have vanished and may come back."""
        self._plan = policy.plan([], {})
        self.latest_changes = Catalog([], self._plan)
        """What the latest notice was about."""
        self._library = library
        self._policy = policy
        self._scheduler = scheduler
        self._opening_s = opening_s
        self._counters = counters
        self._publishing = asyncio.Lock()

    def is_library_whole(self) -> bool:
        missing_bytes = sum(listing.size for listing in self.missing.values())
        tolerated_bytes = _TOLERATED_MISSING * self._library.catalog.total_bytes
        return self.has_scanned.is_set() and missing_bytes <= tolerated_bytes

    def first_notice(self) -> Catalog:
        return replace(self._notice(self.pages.digests()), recent=self._policy.recent())

    def whole_catalog(self) -> Catalog:
        catalog = self._library.catalog
        listings = [*catalog.listings.values(), *self.missing.values()]
        return Catalog(listings, self._plan, {**catalog.manifests})

    async def publish_plan(self, videos: Sequence[Video]) -> None:
        async with self._publishing:
            listings = self._library.catalog.listings
            await self._publish(Changes([listings[video] for video in videos if video in listings], {}))

    async def run(self, history: PastViewings | None, progress: Progress) -> None:
        """Raises UserError if the first scan finds nothing to serve, or nothing that `history` names."""
        library, scanner, catalog = self._library, self._library.scanner, self._library.catalog
        missing = [Listing(catalog.numbers[video], *video[:2], None, []) for video in library.missing]
        changes, round_s = Changes([*catalog.listings.values(), *missing], {**catalog.manifests}), _ROUND_S
        while True:
            if changes.videos or changes.manifests:
                began_at_s = now()
                if self.has_scanned.is_set():
                    _log_changes(catalog, changes)
                async with self._publishing:
                    await self._publish(changes)
                round_s = max(_ROUND_S, _ROUNDS_PER_PUBLISHING * (now() - began_at_s))
            if scanner.has_listed or catalog.listings:
                self.has_begun.set()
            if not (self.has_scanned.is_set() or scanner.is_first_scan):
                if await self._policy.on_scanned(library.symbols_per_s, history):
                    await self.publish_plan(catalog.videos)
                log.info("the library has %d file(s)", len(catalog.by_path))
                self.has_scanned.set()
                self._announce(b"")
            await asyncio.sleep(scanner.pause_s)
            changes = await advance(library, round_s, progress)
            self._counters.library_changes += len(changes.videos) * self.has_scanned.is_set()

    async def suit_openings(self) -> None:
        """Lengthens them for good once a site needs that. To go back would save next to nothing."""
        library, looks = self._library, Counter[str]()
        while self._opening_s is None and not library.has_long_openings:
            await asyncio.sleep(_LOOK_AT_LINKS_S)
            needy = [site for site in self._scheduler.sites.values() if needs_long_opening(site)]
            looks = Counter({site.name: looks[site.name] + 1 for site in needy})
            if site := next((site for site in needy if looks[site.name] >= _LOOKS_IN_A_ROW), None):
                log.info("%s has a far and lossy link, so caches will hold more of each title's start", site)
                async with self._publishing:
                    await to_the_end(library.lengthen_openings)
                await self.publish_plan(library.catalog.videos)

    async def _publish(self, changes: Changes) -> None:
        catalog, missing = self._library.catalog, self._library.missing
        listings = {catalog.video_of(listing): listing for listing in changes.videos}
        planned = [video for video, listing in listings.items() if listing.paths or video in missing]
        plan, entries = await asyncio.to_thread(self._describe, changes, planned)
        self._plan = self._plan.amend(plan)
        catalog.apply(*changes)
        for video, listing in listings.items():
            self.missing.pop(listing.number, None)
            if not listing.paths:
                self._scheduler.on_unlisted(video)
                if video in missing:
                    self.missing[listing.number] = listing
                else:
                    self._forget(video)
        changed = {self.pages.put(*entry) for entry in entries.items()}
        self.latest_changes = Catalog(changes.videos, plan, changes.manifests)
        self._announce(self.pages.digests(sorted(page for page in changed if page is not None)))

    def _describe(
        self, changes: Changes, planned: list[Video]
    ) -> tuple[Plan, dict[bytes | str, bytes | None]]:
        """The plan for these videos alone, and the entries of the catalog. Blocks."""
        openings, find = {}, partial(find_opening, is_long=self._library.has_long_openings)
        for video in planned if self._opening_s != 0 else ():
            if opening := self._library.opening(video, self._opening_s, find):
                openings[video.content_id] = opening
        plan = self._policy.plan(planned, openings)
        for video in planned:
            if video.content_id in self._plan.by_video:
                plan.by_video.setdefault(video.content_id, [])  # Takes back the spans that it had.
        entries: dict[bytes | str, bytes | None] = {
            path: summary and pack_entry(ManifestEntry(path, summary))
            for path, summary in changes.manifests.items()
        }
        for listing in changes.videos:
            key = listing.content_id
            entry = VideoEntry(listing, openings.get(key), plan.by_video.get(key, []))
            entries[key] = pack_entry(entry) if listing.paths else None
        return plan, entries

    def _forget(self, video: Video) -> None:
        for site in self._scheduler.sites.values():
            site.holdings.report(video, ())
        self._library.catalog.forget(video)
        self._plan.by_video.pop(video.content_id, None)
        self._plan.openings.pop(video.content_id, None)

    def _notice(self, digests: bytes) -> Catalog:
        plan = replace(self._plan, by_video={}, openings={})
        return Catalog([], plan, pages=digests, is_scanning=not self.has_scanned.is_set())

    def _announce(self, digests: bytes) -> None:
        for site in self._scheduler.sites.values():
            self._counters.control_bytes += site.outbox.send(self._notice(digests))


def _log_changes(catalog: VideoCatalog, changes: Changes) -> None:
    """Before they are applied."""
    earlier = [catalog.listings.get(catalog.video_of(listing)) for listing in changes.videos]
    before = {path: listing.number for listing in earlier if listing for path in listing.paths}
    after = {path: listing.number for listing in changes.videos for path in listing.paths}
    for path in sorted(before | after):
        if before.get(path) != after.get(path):
            change = "has left" if path not in after else "has changed in" if path in before else "is new in"
            log.info("%r %s the library", path, change)


async def advance(library: Library, within_s: float, progress: Progress) -> Changes:
    """One round of the scan. It is waited for even when cancelled, since the library is then closed."""
    scan = library.scanner.progress
    is_shown = library.scanner.is_first_scan
    changes = await to_the_end(library.advance, within_s)
    if is_shown and scan.total_bytes:
        progress(scan.total_bytes - scan.left_bytes, scan.total_bytes)
    return changes
