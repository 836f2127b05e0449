"""Gathers the symbols that the cache lacks, and says which to ask for. It touches no disk.

It takes any that it lacks from the link, whoever asked, which is why one pass fills all caches.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ...shared import EMPTY, BitSet, Symbol, Video
from .._round_trip import RoundTrip
from ._cache import Cache
from ._files import Record
from ._masks import Chunk, Masks

# Asked for at a time: enough to keep the link busy, yet little, as the rest may be overheard meanwhile.
_MAX_ASKED_BYTES = 4 << 20
_MAX_ASKED_CHUNKS = 64
# Symbols that wait for the disk. Asking stops at half, which leaves room for what is on its way.
_MAX_GATHERED_BYTES = 48 << 20
# Each write rewrites a chunk's whole file, so a part of one waits this long for more.
_WRITE_AFTER_S = 2.0
# After the server has sent a chunk, repairs get this long before the rest is asked for again.
_REPAIR_WAIT_S = 3.0
_REFUSED_FOR_S = 30.0


@dataclass(slots=True)
class _Gathered:
    touched_at_s: float
    """When its last symbol came, or −inf once it is complete and need not wait."""
    places: BitSet = EMPTY
    records: dict[int, Record] = field(default_factory=dict)


class FillBuffer:
    """Fill symbols between the link and the disk, for one connection.

    `add_targets` says what the cache should hold. The site then `put`s each symbol that the buffer `wants`.
    At `next_poll_s` the filler sends the `asks`, and stores what `next_to_write` gives.
    """

    def __init__(self, cache: Cache, round_trip: RoundTrip) -> None:
        self._cache = cache
        self._round_trip = round_trip
        self._targets: dict[Video, Masks] = {}
        self._to_fetch: dict[Video, Masks] = {}
        self._to_review: dict[Video, None] = {}
        self._to_ask: dict[Chunk, None] = {}
        self._ask_again_at_s: dict[Chunk, float] = {}
        """The chunks that have been asked for. The time is inf until the server says that it has sent them.
        """
        self._refused_until_s: dict[Video, float] = {}
        self._gathered: dict[Chunk, _Gathered] = {}
        self._gathered_bytes = 0

    @property
    def is_done(self) -> bool:
        return not (self._to_review or self._to_ask or self._ask_again_at_s or self._gathered)

    def add_targets(self, targets: Mapping[Video, Masks], to_fetch: Mapping[Video, Masks]) -> None:
        """What to hold of each video, and the part of that to ask for. The rest is only overheard."""
        self._targets.update(targets)
        self._to_fetch.update(to_fetch)
        self._to_review.update(dict.fromkeys(to_fetch))

    def drop_target(self, video: Video) -> None:
        """One that lacks nothing."""
        self._targets.pop(video, None)
        self._to_fetch.pop(video, None)

    def drop_targets(self) -> None:
        self._targets = {}
        self._to_fetch = {}
        self._to_review = {}
        self._to_ask = {}
        self._ask_again_at_s = {}

    def gathered(self, chunk: Chunk) -> BitSet:
        return gathered.places if (gathered := self._gathered.get(chunk)) else EMPTY

    def review(self, chunk: Chunk) -> None:
        """The cache or this buffer has more of the chunk."""
        if not self._lacking(chunk):
            self._to_ask.pop(chunk, None)
            self._ask_again_at_s.pop(chunk, None)

    def _has_more_to_ask(self) -> bool:
        """Videos are looked through one at a time, since a large library has a million chunks."""
        while self._to_review and not self._to_ask:
            del self._to_review[video := next(iter(self._to_review))]
            for chunk in range(len(self._to_fetch.get(video, ()))):
                if (video, chunk) not in self._ask_again_at_s and self._lacking((video, chunk)):
                    self._to_ask[video, chunk] = None
        return bool(self._to_ask)

    def refuse(self, video: Video, now_s: float) -> None:
        """The server cannot read this video. Try again later."""
        self._refused_until_s[video] = now_s + _REFUSED_FOR_S
        self._to_review.pop(video, None)
        self._to_ask = {chunk: None for chunk in self._to_ask if chunk[0] != video}
        for chunk in [chunk for chunk in self._ask_again_at_s if chunk[0] == video]:
            del self._ask_again_at_s[chunk]

    def wants(self, symbol: Symbol) -> bool:
        has_room = self._gathered_bytes < _MAX_GATHERED_BYTES
        return (
            symbol.video in self._targets
            and has_room
            and symbol.place in self._lacking(symbol.chunk, self._targets)
        )

    def put(self, symbol: Symbol, record: Record, now_s: float) -> bool:
        """Take a symbol that it wants, and say whether that starts or completes a chunk."""
        gathered = self._gathered.setdefault(chunk := symbol.chunk, _Gathered(now_s))
        gathered.touched_at_s, gathered.records[symbol.place] = now_s, record
        gathered.places = gathered.places.plus(symbol.place)
        self._gathered_bytes += len(record.data)
        self.review(chunk)
        if self._lacking(chunk, self._targets):
            return len(gathered.records) == 1
        gathered.touched_at_s = -math.inf
        return True

    def on_filled(self, chunk: Chunk, now_s: float) -> None:
        """The server has sent all that was asked for of this chunk."""
        if chunk in self._ask_again_at_s:
            self._ask_again_at_s[chunk] = now_s + _REPAIR_WAIT_S + 4 * self._round_trip.time_s

    def next_poll_s(self) -> float:
        writes_s = [gathered.touched_at_s + _WRITE_AFTER_S for gathered in self._gathered.values()]
        asks_s = [*self._ask_again_at_s.values(), *self._refused_until_s.values()]
        return min([*writes_s, *asks_s], default=math.inf)

    def asks(self, now_s: float) -> list[tuple[Chunk, BitSet]]:
        """Chunks to ask for now, each with what it lacks."""
        for video in [video for video, until_s in self._refused_until_s.items() if until_s <= now_s]:
            del self._refused_until_s[video]
            self._to_review[video] = None
        chunks = [chunk for chunk, at_s in self._ask_again_at_s.items() if at_s <= now_s]
        self._ask_again_at_s.update(dict.fromkeys(chunks, math.inf))
        # What has been sent, and only awaits repair, does not hold up the rest.
        asked = [chunk for chunk, at_s in self._ask_again_at_s.items() if at_s == math.inf]
        asked_bytes = sum(map(self._lacking_bytes, asked))
        while (
            self._has_more_to_ask()
            and asked_bytes < _MAX_ASKED_BYTES
            and len(self._ask_again_at_s) < _MAX_ASKED_CHUNKS
            and self._gathered_bytes < _MAX_GATHERED_BYTES / 2
        ):
            chunks.append(chunk := next(iter(self._to_ask)))
            del self._to_ask[chunk]
            self._ask_again_at_s[chunk] = math.inf
            asked_bytes += self._lacking_bytes(chunk)
        return [(chunk, lacking) for chunk in chunks if (lacking := self._lacking(chunk))]

    def next_to_write(self, now_s: float) -> tuple[Chunk, dict[int, Record]] | None:
        """A chunk that is complete, or has been waiting for a while. Call `written` for it next."""
        for chunk, gathered in self._gathered.items():
            if now_s >= gathered.touched_at_s + _WRITE_AFTER_S:
                return chunk, dict(gathered.records)
        return None

    def written(self, chunk: Chunk, places: BitSet) -> None:
        """Whatever the cache still lacks of them is asked for again, if it is to be fetched."""
        gathered = self._gathered[chunk]
        self._gathered_bytes -= sum(len(gathered.records.pop(place).data) for place in places)
        gathered.places = gathered.places.without(places)
        if not gathered.records:
            del self._gathered[chunk]
        if chunk not in self._ask_again_at_s and self._lacking(chunk):
            self._to_ask[chunk] = None

    def _lacking(self, chunk: Chunk, of: Mapping[Video, Masks] | None = None) -> BitSet:
        """Of what is to be fetched, unless other masks are given."""
        if (masks := (self._to_fetch if of is None else of).get(chunk[0])) is None:
            return EMPTY
        return masks[chunk[1]].without(self._cache.held(*chunk) | self.gathered(chunk))

    def _lacking_bytes(self, chunk: Chunk) -> int:
        return len(self._lacking(chunk)) * chunk[0].symbol_size
