"""The catalog cut into pages with a digest each, so that two ends can find where theirs differ.

An entry travels and is stored as the bytes that the server packed, and so has one digest everywhere.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
from blake3 import blake3
from msgspec import Struct

from ..placement._plan import Opening, Span
from ..runtime._errors import ProtocolError
from ._messages import PAGE_COUNT, AskPages, Entries, Listing, ManifestSummary

_DIGEST_BYTES = 6
_NUMBER_BYTES = 2
# Only one answer is on its way at a time, so this is all that a ping or a viewer can be behind.
_ANSWER_BYTES = 24_000
_ASKED_PAGES, _ASKED_BYTES = 128, 4000


class VideoEntry(Struct, frozen=True, array_like=True, tag=0, gc=False):
    listing: Listing
    opening: Opening | None
    spans: list[Span]
    """Empty where the plan's fraction holds."""


class ManifestEntry(Struct, frozen=True, array_like=True, tag=1, gc=False):
    path: str
    summary: ManifestSummary


Entry = VideoEntry | ManifestEntry
Key = bytes | str
"""A video's content id, or a manifest's path."""

_DECODER = msgspec.msgpack.Decoder(Entry)


class _Packed(NamedTuple):
    digest: bytes
    data: bytes


def pack_entry(entry: Entry) -> bytes:
    return msgspec.msgpack.encode(entry)


def unpack_entry(data: bytes) -> tuple[Key, Entry]:
    """Raises ProtocolError."""
    try:
        entry: Entry = _DECODER.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"malformed entry ({error})") from error
    return entry.listing.content_id if isinstance(entry, VideoEntry) else entry.path, entry


def unpack_digests(packed: bytes) -> dict[int, int]:
    """What `Pages.digests` gave, by page."""
    records = _split(packed, _NUMBER_BYTES + _DIGEST_BYTES)
    pairs = ((record[:_NUMBER_BYTES], record[_NUMBER_BYTES:]) for record in records)
    return {int.from_bytes(number) % PAGE_COUNT: int.from_bytes(digest) for number, digest in pairs}


class Pages:
    """A server `put`s entries, announces `digests` and gives an `answer` to what a client has `ask`ed."""

    def __init__(self) -> None:
        self.sums = [0] * PAGE_COUNT
        """Each page's digest: the XOR of those of its entries."""
        self._pages: list[dict[Key, _Packed]] = [{} for _ in range(PAGE_COUNT)]

    def __iter__(self) -> Iterator[bytes]:
        return (entry.data for page in self._pages for entry in page.values())

    def put(self, key: Key, data: bytes | None) -> int | None:
        """None takes the entry out. Gives the page, if that has changed."""
        key_hash = key if isinstance(key, bytes) else blake3(key.encode()).digest()
        number = int.from_bytes(key_hash[:2]) % PAGE_COUNT
        page, before = self._pages[number], self.sums[number]
        if old := page.pop(key, None):
            self.sums[number] ^= int.from_bytes(old.digest)
        if data:
            page[key] = _Packed(blake3(data).digest(_DIGEST_BYTES), data)
            self.sums[number] ^= int.from_bytes(page[key].digest)
        return number if self.sums[number] != before else None

    def digests(self, numbers: Iterable[int] | None = None) -> bytes:
        """Of those pages, or else of all that have any entry."""
        if numbers is None:
            numbers = [page for page, digest in enumerate(self.sums) if digest]
        records = (page.to_bytes(_NUMBER_BYTES) + self.sums[page].to_bytes(_DIGEST_BYTES) for page in numbers)
        return b"".join(records)

    def ask(self, numbers: list[int]) -> AskPages:
        """For as many of the pages as fit."""
        asked, size = [], 0
        for number in numbers[:_ASKED_PAGES]:
            asked.append((number, b"".join(entry.digest for entry in self._pages[number].values())))
            if (size := size + len(asked[-1][1])) > _ASKED_BYTES:
                break
        return AskPages(asked)

    def answer(self, ask: AskPages) -> Entries:
        """As much as fits. What is gone from a page is told only with the last of what is new in it."""
        added, gone, size = list[bytes](), list[tuple[int, bytes]](), 0
        for number, packed in ask.pages:
            known = set(_split(packed, _DIGEST_BYTES))
            for digest, data in self._pages[number].values():
                if digest in known:
                    known.remove(digest)
                elif size > _ANSWER_BYTES:
                    return Entries(added, gone)
                else:
                    added.append(data)
                    size += len(data)
            if known:
                gone.append((number, b"".join(known)))
        return Entries(added, gone)

    def keys_of(self, number: int, packed_digests: bytes) -> list[Key]:
        digests = set(_split(packed_digests, _DIGEST_BYTES))
        return [key for key, entry in self._pages[number].items() if entry.digest in digests]


def _split(packed: bytes, size: int) -> list[bytes]:
    return [packed[at : at + size] for at in range(0, len(packed), size)]
