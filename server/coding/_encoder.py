"""Turns merged requests into the bytes of a packet. Blocks: it reads files and checks hashes."""

from contextlib import closing

from msgspec import Struct

from ...shared import OpenFiles, Part, ReadAt, Symbol, pack_body, xor
from ..library._library import Library, UnreadableError
from ._queue import Request, deadline_of


class Parcel(Struct, frozen=True):
    """Requests that leave in one packet. Each client in `by_unicast` gets a copy of its own."""

    requests: list[Request]
    by_unicast: frozenset[int] = frozenset()
    is_fill: bool = False
    finishes: tuple[int, ...] = ()
    """The clients for whom this ends a chunk of their fill."""

    @property
    def deadline_s(self) -> float:
        return min(map(deadline_of, self.requests))


class Encoded(Struct, frozen=True, eq=False):
    parcel: Parcel
    body: bytes
    parts: list[Part]
    failures: list[tuple[Request, str]]


def encode(library: Library, parcels: list[Parcel]) -> list[Encoded]:
    with closing(OpenFiles()) as files:
        return [_encode(library, parcel, files.read_at) for parcel in parcels]


def _encode(library: Library, parcel: Parcel, read_at: ReadAt) -> Encoded:
    """A symbol that cannot be read is left out, which leaves the rest decodable."""
    parts: dict[Symbol, Part] = {}
    blocks, failures, numbers = [], [], library.catalog.numbers
    for request in parcel.requests:
        symbol = request.symbol
        if part := parts.get(symbol):
            part.clients.append(request.client)
            continue
        try:
            digest, data = library.read(symbol, read_at)
        except UnreadableError as error:
            failures.append((request, str(error)))
            continue
        parts[symbol] = Part(numbers[symbol.video], symbol.number, digest, [request.client], parcel.is_fill)
        blocks.append(data)
    table = list(parts.values())
    body = pack_body(table, xor(blocks)) if table else b""
    return Encoded(parcel, body, table, failures)
