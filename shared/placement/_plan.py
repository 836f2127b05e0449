"""The cache plan: what fraction of each stretch of each video a cache should hold.

A cache policy is only a way to write a plan. Clients report their real holdings in the same terms.
"""

import math
from collections.abc import Iterable
from enum import StrEnum
from itertools import pairwise
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from ..media._symbols import Video
from ..runtime._bounds import Count

Fraction = Annotated[float, Meta(ge=0, le=1)]

# A cache that is larger than the plan's by less than this keeps to the plan, and so to its pattern.
_WORTH_GROWING = 1.1


class Policy(StrEnum):
    AUTO = "auto"
    STATIC = "static"
    LRS = "lrs"
    HOCA = "hoca"
    HECA = "heca"

    @property
    def is_allocated(self) -> bool:
        """Whether it gives each stretch of each video a fraction of its own, by demand."""
        return self in (Policy.HOCA, Policy.HECA)

    @property
    def learns_demand(self) -> bool:
        return self is Policy.AUTO or self.is_allocated

    @property
    def on_the_wire(self) -> "Policy":
        """Older clients refuse a name that they do not know, and auto asks nothing new of a client."""
        return Policy.STATIC if self is Policy.AUTO else self


class Span(NamedTuple):
    """The symbols from `start` up to but not including `stop`, of which `fraction` is held."""

    start: Count
    stop: Count
    fraction: Fraction


class Opening(NamedTuple):
    """How many symbols at each end of a file a player needs in order to start."""

    head: Count
    tail: Count


class Plan(Struct, frozen=True):
    """What the server tells every client to hold. Ask it for a video's `spans`.

    Both maps are by content id. A video in `by_video` has those spans, and any other has `fraction`
    throughout, but for its opening. An empty list takes back the spans of an earlier plan.
    """

    version: Count
    fraction: Fraction
    by_video: dict[bytes, list[Span]] = {}
    openings: dict[bytes, Opening] = {}
    policy: Policy = Policy.STATIC
    """Under LRS the spans are the most to hold, and a cache takes only what it overhears."""

    def __post_init__(self) -> None:
        if self.policy is not self.policy.on_the_wire:
            raise ValueError(f"a plan cannot name the policy {self.policy}")

    def amend(self, changes: "Plan") -> "Plan":
        """Lay a later plan over this one. The result takes over its maps, so a change copies neither."""
        self.by_video.update(changes.by_video)
        self.openings.update(changes.openings)
        return Plan(changes.version, changes.fraction, self.by_video, self.openings, self.policy)

    def spans(self, video: Video, fraction: float | None = None) -> list[Span]:
        """What to hold of `video`. A client may have a `fraction` of its own in place of the plan's."""
        fraction = self.fraction if fraction is None else fraction
        if spans := self.by_video.get(video.content_id):
            return [span._replace(fraction=self._scaled(span.fraction, fraction)) for span in spans]
        return _with_opening(video.symbol_count, fraction, self.openings.get(video.content_id, Opening(0, 0)))

    def _scaled(self, planned: float, fraction: float) -> float:
        """A smaller cache holds less of what the plan holds, and a much larger one some of the rest too."""
        if fraction < self.fraction:
            return planned * fraction / self.fraction
        if fraction == 1:
            return 1
        if fraction <= _WORTH_GROWING * self.fraction:
            return planned
        return planned + (1 - planned) * (fraction - self.fraction) / (1 - self.fraction)


def _with_opening(count: int, fraction: float, opening: Opening) -> list[Span]:
    """Hold the opening whole, and pay for it by holding half as much of the video's ending.

    Spreading the cost would take every symbol off the fraction that a designed pattern is made for,
    and the ending is what fewest viewers see. At least half of the video keeps the fraction.
    """
    # The longest opening that, with the ending that pays for it, takes up half of the video.
    affordable = int(count * fraction / (2 - fraction) / 2)
    tail = min(opening.tail, affordable)
    head = min(opening.head, affordable - tail)
    if not head + tail:
        return [Span(0, count, fraction)]
    ending = math.ceil(2 * (head + tail) * (1 - fraction) / fraction)
    edges = pairwise([0, head, count - tail - ending, count - tail, count])
    return [
        Span(start, stop, planned)
        for (start, stop), planned in zip(edges, (1, fraction, fraction / 2, 1), strict=True)
        if start < stop
    ]


def clip(spans: Iterable[Span], start: int, stop: int) -> list[Span]:
    """The parts of `spans` that lie between two symbols."""
    return [
        Span(max(span.start, start), min(span.stop, stop), span.fraction)
        for span in spans
        if span.start < stop and span.stop > start
    ]


def mean_symbols(spans: Iterable[Span]) -> float:
    """How many a cache holds of them, but for chance."""
    return sum((stop - start) * fraction for start, stop, fraction in spans)


def lesser(ours: list[Span], theirs: list[Span]) -> list[Span]:
    """What two shares have in common. Ranks are nested, so that is the smaller fraction at each place."""
    overlaps = ((span, other) for span in ours for other in clip(theirs, span.start, span.stop))
    return [other._replace(fraction=min(span.fraction, other.fraction)) for span, other in overlaps]
