"""RAN, MAN and PCD on real bytes: Algorithms 1 to 3 of Yang, Mohammadi Amiri and Gündüz.

Everyone knows the demands and which bytes each cache holds. A viewer decodes from the packets and
its own cache alone.
"""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ....shared import BitSet, xor
from ._delivery_rates import Delivery

Bytes = NDArray[np.uint8]
Part = tuple[int, int]
"""A chunk, and the set of viewers that alone hold this part of it."""

# An equation over GF(2) is an integer: its sum in the lowest byte, and above that a bit for each unknown.
_SUM_BITS = 8
_SUM_MASK = (1 << _SUM_BITS) - 1


@dataclass(frozen=True)
class Slot:
    """One time slot: the chunk that each viewer asks for, and who holds what. `place` makes one."""

    demands: Sequence[int]
    holders: Mapping[int, NDArray[np.int64]]
    """For each byte of each chunk that is asked for, the set of viewers that hold it."""
    _places: dict[Part, NDArray[np.intp]] = field(default_factory=dict)

    def places(self, part: Part) -> NDArray[np.intp]:
        if part not in self._places:
            self._places[part] = np.flatnonzero(self.holders[part[0]] == part[1])
        return self._places[part]

    def lacking(self, viewer: int) -> int:
        """A bit for each byte of its chunk that the viewer does not hold."""
        is_held = self.holders[self.demands[viewer]] >> viewer & 1
        return sum(1 << at for at in np.flatnonzero(is_held == 0).tolist())

    def cache(self, viewer: int, chunks: Mapping[int, Bytes]) -> dict[int, Bytes]:
        """With zeros for what it does not hold."""
        return {at: chunks[at] * (held >> viewer & 1).astype(np.uint8) for at, held in self.holders.items()}


def place(demands: Sequence[int], fractions: Sequence[float], size: int, rng: np.random.Generator) -> Slot:
    holders = {chunk: np.zeros(size, np.int64) for chunk in sorted(set(demands))}
    for chunk, held in holders.items():
        for viewer in range(len(demands)):
            held[rng.permutation(size)[: round(fractions[chunk] * size)]] |= 1 << viewer
    return Slot(demands, holders)


def schedule(delivery: Delivery, slot: Slot) -> list[list[Part]]:
    """The parts in each packet of MAN or PCD."""
    viewers = len(slot.demands)
    # For each set of viewers: the part of each one's chunk that just the others hold.
    man = [[(slot.demands[it], group ^ 1 << it) for it in BitSet(group)] for group in range(1, 1 << viewers)]
    if delivery is Delivery.MAN:
        return man
    pairs = [packet for packet in man if len(packet) == 2]
    chains = [[(chunk, 1 << it), (chunk, 2 << it)] for chunk in slot.holders for it in range(viewers - 1)]
    part_2 = min(
        pairs, chains, key=lambda way: sum(max(len(slot.places(it)) for it in packet) for packet in way)
    )
    return [
        *([(chunk, 0)] for chunk in slot.holders),
        *part_2,
        *(packet for packet in man if len(packet) > 2),
    ]


def encode(delivery: Delivery, slot: Slot, chunks: Mapping[int, Bytes]) -> list[bytes]:
    if delivery is Delivery.RAN:
        return [_combine(slot, chunk, chunks[chunk]) for chunk in slot.holders]
    return [
        xor([chunks[it[0]][slot.places(it)].tobytes() for it in packet])
        for packet in schedule(delivery, slot)
    ]


def decode(
    delivery: Delivery, slot: Slot, viewer: int, cache: Mapping[int, Bytes], packets: list[bytes]
) -> Bytes:
    wanted = slot.demands[viewer]
    if delivery is Delivery.RAN:
        return _solve(slot, viewer, cache[wanted], packets[list(slot.holders).index(wanted)])
    known, sent = {chunk: data.copy() for chunk, data in cache.items()}, schedule(delivery, slot)
    learnt: set[Part] = set()
    # A chain of Part 2.2 unravels from the viewer's own link, in both directions.
    for parts, packet in [*zip(sent, packets, strict=True), *zip(sent[::-1], packets[::-1], strict=True)]:
        unknown = [it for it in parts if it not in learnt and not it[1] >> viewer & 1]
        if len(unknown) == 1 and unknown[0][0] == wanted:
            others = [known[it[0]][slot.places(it)].tobytes() for it in parts if it != unknown[0]]
            places = slot.places(unknown[0])
            known[wanted][places] = np.frombuffer(xor([packet, *others]), np.uint8)[: len(places)]
            learnt.add(unknown[0])
    return known[wanted]


def _combinations(chunk: int, size: int) -> Iterator[int]:
    """Which bytes go into each XOR. Both ends draw the same."""
    rng = random.Random(chunk)
    while True:
        yield rng.getrandbits(size)


def _sum_of(combination: int, data: Bytes) -> int:
    packed = np.frombuffer(combination.to_bytes(len(data) // 8 + 1, "little"), np.uint8)
    return int(np.bitwise_xor.reduce(data * np.unpackbits(packed, count=len(data), bitorder="little")))


def _eliminate(equations: dict[int, int], equation: int) -> None:
    """Adds it to `equations`, which go by their highest unknown, unless it follows from them."""
    while equation >> _SUM_BITS and (known := equations.get(equation.bit_length())):
        equation ^= known
    if equation >> _SUM_BITS:
        equations[equation.bit_length()] = equation


def _combine(slot: Slot, chunk: int, data: Bytes) -> bytes:
    """Random XORs, until each viewer of the chunk has as many independent ones as it lacks bytes."""
    needed = 0
    for viewer in (at for at, demand in enumerate(slot.demands) if demand == chunk):
        unknowns, equations, count = slot.lacking(viewer), dict[int, int](), 0
        combinations = _combinations(chunk, len(data))
        while len(equations) < unknowns.bit_count():
            _eliminate(equations, (next(combinations) & unknowns) << _SUM_BITS)
            count += 1
        needed = max(needed, count)
    return bytes(_sum_of(it, data) for it in islice(_combinations(chunk, len(data)), needed))


def _solve(slot: Slot, viewer: int, cached: Bytes, sums: bytes) -> Bytes:
    unknowns, equations = slot.lacking(viewer), dict[int, int]()
    for total, combination in zip(sums, _combinations(slot.demands[viewer], len(cached)), strict=False):
        _eliminate(equations, (combination & unknowns) << _SUM_BITS | total ^ _sum_of(combination, cached))
    data = cached.copy()
    for highest, equation in sorted(equations.items()):
        data[highest - _SUM_BITS - 1] = (equation & _SUM_MASK) ^ _sum_of(equation >> _SUM_BITS, data)
    return data
