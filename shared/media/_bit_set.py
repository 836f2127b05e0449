"""A set of small whole numbers, such as places in a chunk or sites, kept as the bits of one integer."""

from collections.abc import Iterable, Iterator


class BitSet(int):
    """Bit i says whether i is a member. `&` and `|` are intersection and union, and an empty set is false."""

    __slots__ = ()

    @classmethod
    def of(cls, members: Iterable[int]) -> "BitSet":
        return cls(sum({1 << member for member in members}))

    @classmethod
    def between(cls, start: int, stop: int) -> "BitSet":
        return cls((1 << stop) - (1 << start) if start < stop else 0)

    @classmethod
    def unpack(cls, packed: bytes | bytearray) -> "BitSet":
        return cls.from_bytes(packed, "little")

    def __contains__(self, member: int) -> bool:
        return bool(self >> member & 1)

    def __len__(self) -> int:
        return self.bit_count()

    def __iter__(self) -> Iterator[int]:
        """From the lowest."""
        rest = int(self)
        while rest:
            lowest = rest & -rest
            yield lowest.bit_length() - 1
            rest ^= lowest

    def __and__(self, other: int) -> "BitSet":
        return BitSet(int.__and__(self, other))

    def __or__(self, other: int) -> "BitSet":
        return BitSet(int.__or__(self, other))

    def without(self, others: int) -> "BitSet":
        return self & ~others

    def plus(self, member: int) -> "BitSet":
        return self | 1 << member

    def minus(self, member: int) -> "BitSet":
        return self & ~(1 << member)

    def below(self, stop: int) -> "BitSet":
        return self & (1 << stop) - 1

    @property
    def first(self) -> int:
        return int.__and__(self, -self).bit_length() - 1

    @property
    def last(self) -> int:
        return self.bit_length() - 1


EMPTY = BitSet()
