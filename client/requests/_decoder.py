"""Takes one symbol out of a packet by cancelling the others."""

from ...shared import Symbol, digest, xor
from ..cache._cache import Cache
from ._received import Received


def decode(
    payload: bytes, target: Symbol, expected: bytes, symbols: list[Symbol], received: Received, cache: Cache
) -> bytes | None:
    """None if another of the packet's symbols is not at hand, or the result has not the expected digest."""
    blocks = [payload]
    for symbol in symbols:
        if symbol is not target:
            if (block := cache.read_unchecked(symbol) or received.get(symbol)) is None:
                cache.read(symbol)  # If it should be there, this has it fetched again.
                return None
            blocks.append(block)
    data = xor(blocks)[: target.size]
    if digest(target, data) == expected:
        return data
    for symbol in symbols:
        cache.read(symbol)  # Finds the damaged one.
    return None
