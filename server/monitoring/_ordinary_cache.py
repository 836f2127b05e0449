"""A model of what one site would fetch with an ordinary cache: LRU, of the same size, and by unicast.

It keeps the parts of titles that the site's players have read, and drops the title that was read longest ago.
It starts empty and needs no fill. It has no headers, no loss and no look-ahead, all of which favours it.
"""

from typing import Annotated

from msgspec import Meta, Struct

Amount = Annotated[int, Meta(ge=0, le=1 << 62)]
Runs = list[tuple[Amount, Amount]]
"""The starts and stops of runs of bytes, in order and apart."""

# Past this, the two runs of a title that lie closest count as one.
_MOST_RUNS = 8


class OrdinaryCache(Struct, dict=True):
    """Keep `size_bytes` up to date, and `read` what the site reads."""

    size_bytes: Amount = 0
    titles: dict[Amount, Annotated[Runs, Meta(max_length=_MOST_RUNS)]] = {}
    """By a number that stands for each. The one that was read last comes last."""

    def __post_init__(self) -> None:
        if any(start >= stop for runs in self.titles.values() for start, stop in runs):
            raise ValueError("a run of no bytes")
        self._used_bytes = sum(map(_length, self.titles.values()))

    def read(self, title: int, start: int, stop: int) -> int:
        """How many of these bytes it would fetch."""
        before = self.titles.pop(title, [])
        held_bytes = sum(max(0, min(stop, run[1]) - max(start, run[0])) for run in before)
        after = self.titles[title] = _joined(before, start, stop)
        self._used_bytes += _length(after) - _length(before)
        while self._used_bytes > self.size_bytes:
            self._drop_oldest()
        return stop - start - held_bytes

    def limit(self, titles: int) -> None:
        """Bounds its memory."""
        while len(self.titles) > titles:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._used_bytes -= _length(self.titles.pop(next(iter(self.titles))))


def _length(runs: Runs) -> int:
    return sum(stop - start for start, stop in runs)


def _joined(runs: Runs, start: int, stop: int) -> Runs:
    joined: Runs = []
    for run in sorted([*runs, (start, stop)]):
        if joined and run[0] <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], run[1])
        else:
            joined.append(run)
    if len(joined) > _MOST_RUNS:
        at = min(range(_MOST_RUNS), key=lambda at: joined[at + 1][0] - joined[at][1])
        joined[at : at + 2] = [(joined[at][0], joined[at + 1][1])]
    return joined
