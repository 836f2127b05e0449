"""The client's copy of the catalog: kept on disk, and brought up to date by asking only for what differs."""

from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ..shared import (
    MAX_SYMBOL_SIZE,
    MIN_SYMBOL_SIZE,
    PAGE_COUNT,
    AskPages,
    Catalog,
    Entries,
    Entry,
    ManifestEntry,
    Opening,
    Pages,
    Plan,
    ProtocolError,
    Versioned,
    VideoCatalog,
    Welcome,
    unpack_digests,
    unpack_entry,
)
from .cache._ledger import read_packed

CATALOG_FILE = "catalog.msgpack"

_FORMAT_VERSION = 1


class _Stored(Versioned, frozen=True):
    numbering: bytes
    symbol_size: int
    entries: list[bytes]


class CatalogCopy:
    """`load` it, and `begin` each connection. Pass on each notice and answer, and send what `ask` gives.

    What has come is handed over by `take_changes`, as listings and a plan. A message that makes no sense
    raises ProtocolError.
    """

    def __init__(self) -> None:
        self.is_saved = True
        self._theirs = [0] * PAGE_COUNT
        self._notice = Catalog([], Plan(0, 0))
        self._asked: list[int] = []
        self.forget()

    @property
    def is_current(self) -> bool:
        return self._pages.sums == self._theirs

    def forget(self) -> None:
        self._pages, self._numbering, self._symbol_size = Pages(), b"", 0
        self._entries: dict[bytes | str, Entry] = {}
        self._changed: dict[bytes | str, Entry] = {}
        """The last that was known of each, whether or not it is still there."""

    def load(self, folder: Path) -> VideoCatalog | None:
        """The catalog as it was last known, if any. Blocks."""
        stored = read_packed(folder / CATALOG_FILE, _Stored, _FORMAT_VERSION)
        with suppress(ProtocolError):
            if stored and MIN_SYMBOL_SIZE <= stored.symbol_size <= MAX_SYMBOL_SIZE:
                self._add(stored.entries)
                changes, catalog = self.take_changes(), VideoCatalog(stored.symbol_size)
                catalog.apply(changes.videos, changes.manifests)
                self._numbering, self._symbol_size = stored.numbering, stored.symbol_size
                return catalog
        self.forget()
        return None

    def pack(self) -> bytes:
        self.is_saved = True
        stored = _Stored(_FORMAT_VERSION, self._numbering, self._symbol_size, [*self._pages])
        return msgspec.msgpack.encode(stored)

    def begin(self, welcome: Welcome) -> bool:
        """Says whether the copy is of this server's library, and so of use before it is current."""
        is_of_use = (welcome.numbering, welcome.symbol_size) == (self._numbering, self._symbol_size)
        if not is_of_use:
            self.forget()
            self._numbering, self._symbol_size = welcome.numbering, welcome.symbol_size
        self._theirs, self._asked, self._changed = [0] * PAGE_COUNT, [], dict(self._entries)
        return is_of_use

    def on_notice(self, notice: Catalog) -> None:
        self._notice = notice
        for number, digest in unpack_digests(notice.pages or b"").items():
            self._theirs[number] = digest

    def ask(self) -> AskPages | None:
        """None while an answer is awaited, or there is nothing to ask."""
        if self._asked or self.is_current:
            return None
        differing = [page for page in range(PAGE_COUNT) if self._theirs[page] != self._pages.sums[page]]
        ask = self._pages.ask(differing)
        self._asked = [number for number, _ in ask.pages]
        return ask

    def on_entries(self, entries: Entries) -> None:
        asked, self._asked, before = self._asked, [], list(self._pages.sums)
        self._add(entries.added)
        for key in [key for page in entries.gone for key in self._pages.keys_of(*page)]:
            self._pages.put(key, None)
            self._changed[key] = self._entries.pop(key)
        if self._pages.sums != before:
            self.is_saved = False
        elif any(self._theirs[page] != before[page] for page in asked):
            raise ProtocolError("the catalog's pages do not match their digests")

    def take_changes(self) -> Catalog:
        changed, self._changed = self._changed, {}
        changes = replace(self._notice, videos=[], manifests={}, pages=None)
        changes = replace(changes, plan=replace(changes.plan, by_video={}, openings={}))
        for key, entry in changed.items():
            is_there = key in self._entries
            if isinstance(entry, ManifestEntry):
                changes.manifests[entry.path] = entry.summary if is_there else None
            else:
                changes.videos.append(entry.listing if is_there else entry.listing._replace(paths=[]))
                changes.plan.by_video[entry.listing.content_id] = entry.spans
                changes.plan.openings[entry.listing.content_id] = entry.opening or Opening(0, 0)
        return changes

    def _add(self, packed: list[bytes]) -> None:
        for data in packed:
            key, entry = unpack_entry(data)
            self._pages.put(key, data)
            self._entries[key] = self._changed[key] = entry
