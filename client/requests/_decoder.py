"""Takes one symbol out of a packet by cancelling the others, in the disk's thread.

The others are read without their digests, since the result is checked against the server's. Only if that
fails are they checked, to find which is damaged.
"""

from contextlib import suppress
from dataclasses import dataclass, field

from ...shared import EMPTY, Part, Symbol, digest, xor
from ..cache._files import ChunkFiles


@dataclass(slots=True)
class Decoding:
    """`run` blocks, and fills in the last two fields."""

    payload: bytes
    target: Symbol
    part: Part
    others: dict[Symbol, bytes | None]
    """The packet's other symbols, as far as they have been received. None is to be read from the cache."""
    data: bytes | None = None
    unreadable: list[Symbol] = field(default_factory=list)

    def run(self, files: ChunkFiles) -> None:
        with suppress(OSError):
            blocks = [
                received or _cached(files, symbol, checks=False) for symbol, received in self.others.items()
            ]
            if (
                digest(self.target, data := xor([self.payload, *blocks])[: self.target.size])
                == self.part.digest
            ):
                self.data = data
            else:
                cached = (symbol for symbol, received in self.others.items() if received is None)
                self.unreadable = [symbol for symbol in cached if not _cached(files, symbol, checks=True)]


def _cached(files: ChunkFiles, symbol: Symbol, checks: bool) -> bytes:
    records = files.read(symbol.chunk, EMPTY.plus(symbol.place), checks)
    return records[symbol.place].data if records else b""
