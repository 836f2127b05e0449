"""The least-recently-sent order of Pedarsani, Maddah-Ali and Niesen, for caches and simulator alike."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

Title = TypeVar("Title", bound=Hashable)


class LeastRecentlySent(Generic[Title]):
    """Titles in the order last sent. `touch` one when it is sent, and `hold` it when its size changes."""

    def __init__(self, capacity: float = math.inf) -> None:
        self.capacity = capacity
        self._sizes: OrderedDict[Title, float] = OrderedDict()
        self._total = 0.0

    def __contains__(self, title: Title) -> bool:
        return title in self._sizes

    def __iter__(self) -> Iterator[Title]:
        """From the least recent."""
        return iter(self._sizes)

    def touch(self, title: Title) -> None:
        self._sizes.setdefault(title, 0)
        self._sizes.move_to_end(title)

    def hold(self, title: Title, size: float) -> list[Title]:
        """Give a title its size, and say which others must go for it. It goes itself if it is too large."""
        self._total += size - self._sizes.get(title, 0)
        self._sizes[title] = size
        evicted = []
        while self._total > self.capacity and self._sizes:
            if size > self.capacity:
                victim, size = title, 0
            else:
                victim = next(other for other in self._sizes if other != title)
            evicted.append(victim)
            self._total -= self._sizes.pop(victim)
        return evicted
