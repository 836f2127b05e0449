"""What the cache holds, known in memory. `PackedFiles` does the reading and writing, in threads.

The files owe nothing to the placement, so a new seed or fraction keeps whatever is still wanted. A symbol
that proves damaged stops counting as held, until its chunk is written again.
"""

import asyncio
from collections.abc import Callable, Container
from pathlib import Path

from msgspec.structs import replace

from ...shared import EMPTY, BitSet, Span, Symbol, Video, pack_mask
from .._counters import ClientCounters
from ._files import Survey
from ._ledger import Holding, read_ledger
from ._masks import MASK_BYTES, Chunk, Masks, places_in
from ._packs import PackedFiles
from ._sizes import is_small


class Cache:
    """It learns of a video's files when it `load`s the ledger, or `adopt`s a survey of them."""

    def __init__(self, folder: Path, counters: ClientCounters) -> None:
        self.on_damage: Callable[[Video], None] = lambda video: None
        self.on_segment_change: Callable[[Video], None] = lambda video: None
        """Called in place of that for a channel's segment, and also when one gets extras."""
        self.segments: Container[Video] = ()
        self.segment_bytes = 0
        """Which videos are segments of channels, and how much of the disk those take."""
        self.folder = folder
        self.files = PackedFiles(folder / "xorcast-symbols")
        self.holdings: dict[Video, Holding] = {}
        self.unknown_folders: set[str] = set()
        """Those on disk that the ledger did not have, and that are yet to be surveyed."""
        self.placement = b""
        self.fraction: float | None = None
        self.filled_fraction: float | None = None
        self.writing = asyncio.Lock()
        """Held while files are changed or surveyed."""
        self.has_changed = False
        """With `written`, since the ledger was saved."""
        self.written: set[Chunk] = set()
        self._counters = counters
        self._damaged: dict[Chunk, BitSet] = {}
        self._unsurveyed_video: Video | None = None
        self._disk_bytes, self._sizes = 0, dict[Video, int]()
        self._to_measure: set[Video] = set()

    def load(self) -> None:
        """Blocks, for a time that hardly grows with the cache."""
        ledger, names = read_ledger(self.folder), self.files.folder_names()
        self.placement, self.fraction = ledger.placement, ledger.fraction
        self.filled_fraction = ledger.filled_fraction
        for holding in ledger.holdings:
            if bool(holding.symbols) == (holding.video.content_id.hex() in names):
                self.holdings[holding.video] = holding
        self._to_measure = set(self.holdings)
        self.unknown_folders = names - {video.content_id.hex() for video in self.holdings}
        self._unsurveyed_video = next(filter(None, map(self.files.identify, self.unknown_folders)), None)

    @property
    def symbol_size(self) -> int | None:
        """Of what it holds. None if that is nothing."""
        held = (video for video, holding in self.holdings.items() if holding.symbols)
        video = next(held, self._unsurveyed_video)
        return video.symbol_size if video else None

    @property
    def disk_bytes(self) -> int:
        """The most that its files take."""
        while self._to_measure:
            holding = self.holdings.get(video := self._to_measure.pop())
            self._disk_bytes -= self._sizes.pop(video, 0)
            if holding:
                self._sizes[video] = holding.size.disk_bytes
                self._disk_bytes += self._sizes[video]
        return self._disk_bytes

    def held(self, video: Video, chunk: int) -> BitSet:
        """The places of the chunk's symbols that are stored, and not known to be damaged."""
        if (holding := self.holdings.get(video)) is None:
            return EMPTY
        stored = Masks(holding.masks)[chunk]
        return stored.without(self._damaged.get((video, chunk), EMPTY)) if self._damaged else stored

    def has(self, symbol: Symbol) -> bool:
        return symbol.place in self.held(*symbol.chunk)

    def has_all_of(self, chunk: Chunk) -> bool:
        return self.held(*chunk) == places_in(chunk[1], range(chunk[0].symbol_count))

    def may_hold(self, video: Video) -> bool:
        holding = self.holdings.get(video)
        return bool(holding.symbols) if holding else video.content_id.hex() in self.unknown_folders

    def videos(self) -> set[Video]:
        """Of the library."""
        return {
            video for video, holding in self.holdings.items() if holding.symbols and not holding.is_segment
        }

    def stored_masks(self, video: Video) -> Masks:
        holding = self.holdings.get(video)
        return Masks(holding.masks if holding else bytes(video.chunk_count * MASK_BYTES))

    def stored_bytes(self) -> int:
        return sum(map(self.held_bytes, self.holdings))

    def held_bytes(self, video: Video) -> int:
        if (holding := self.holdings.get(video)) is None:
            return 0
        damaged = sum(len(places) for (of, _), places in [*self._damaged.items()] if of == video)
        last = Symbol(video, max(video.symbol_count - 1, 0))
        short_by = video.symbol_size - last.size if self.has(last) else 0
        return (holding.symbols - damaged) * video.symbol_size - short_by

    def has_whole(self, video: Video) -> bool:
        return self.held_bytes(video) == video.size

    def share_of(self, video: Video) -> list[Span] | None:
        return holding.share if (holding := self.holdings.get(video)) else None

    def settle(self, video: Video, spans: list[Span], masks: Masks) -> bool:
        """Says whether it holds all these symbols, and if so notes that they are its share of the spans."""
        holding, share = self.holding(video), BitSet.unpack(masks.packed)
        stored = BitSet.unpack(holding.masks)
        holding.has_surplus = bool(stored.without(share))
        if share.without(stored) or any(of == video for of, _ in self._damaged):
            return False
        holding.share, holding.known_size, holding.is_overheard = spans, holding.size, False
        self.has_changed = True
        return True

    def set_placement(self, placement: bytes) -> None:
        if placement != self.placement:
            self.placement, self.filled_fraction, self.has_changed = placement, None, True
            for holding in self.holdings.values():
                holding.share = None

    def set_fraction(self, fraction: float) -> None:
        self.has_changed |= fraction != self.fraction
        self.fraction = fraction

    def set_stored(self, chunk: Chunk, places: BitSet, is_share_whole: bool = False) -> None:
        """The chunk's files have just these symbols, all of them sound."""
        self._set_mask(chunk, places)
        self._damaged.pop(chunk, None)
        if not is_share_whole:
            self.holdings[chunk[0]].share = None

    def add_extras(self, chunk: Chunk, places: BitSet) -> None:
        self._set_mask(chunk, self.stored_masks(chunk[0])[chunk[1]] | places)
        holding = self.holdings[chunk[0]]
        if not is_small(chunk[0]):
            holding.extras.add(chunk[1])
        holding.has_surplus = True
        if damaged := self._damaged.pop(chunk, EMPTY).without(places):
            self._damaged[chunk] = damaged
        if holding.is_segment:
            self.on_segment_change(chunk[0])

    def drop_extras(self, chunk: Chunk) -> None:
        """Call it right after `set_stored`."""
        self.holdings[chunk[0]].extras.discard(chunk[1])

    def note_unreadable(self, chunk: Chunk, places: int) -> None:
        """A read did not find these sound. Those that have been dropped meanwhile are no damage."""
        if damaged := self.held(*chunk) & places:
            self._damaged[chunk] = damaged | self._damaged.get(chunk, EMPTY)
            self.holdings[chunk[0]].share, self.has_changed = None, True
            self._counters.damaged_symbols += len(damaged)
            (self.on_segment_change if self.holdings[chunk[0]].is_segment else self.on_damage)(chunk[0])

    def adopt(self, video: Video, survey: Survey) -> bool:
        """Says whether that is news."""
        self._counters.damaged_files += survey.damaged_files
        self.unknown_folders.discard(video.content_id.hex())
        before, found = self.holding(video), BitSet.unpack(survey.masks)
        if (before.masks, before.extras) == (survey.masks, survey.extras):
            return False
        self.forget(video)
        self.holdings[video] = replace(
            before, masks=survey.masks, symbols=len(found), extras=survey.extras, share=None, known_size=None
        )
        return True

    def forget(self, video: Video) -> None:
        self.holdings.pop(video, None)
        self._to_measure.add(video)
        self._damaged = {chunk: places for chunk, places in self._damaged.items() if chunk[0] != video}
        self.has_changed = True

    def holding(self, video: Video) -> Holding:
        if video not in self.holdings:
            self.holdings[video] = Holding(
                video, bytearray(video.chunk_count * MASK_BYTES), is_segment=video in self.segments
            )
        return self.holdings[video]

    def _set_mask(self, chunk: Chunk, places: BitSet) -> None:
        holding, start = self.holding(chunk[0]), chunk[1] * MASK_BYTES
        holding.symbols += len(places) - len(Masks(holding.masks)[chunk[1]])
        holding.masks[start : start + MASK_BYTES] = pack_mask(places)
        holding.known_size, self.has_changed = None, True
        self._to_measure.add(chunk[0])
        self.written.add(chunk)
