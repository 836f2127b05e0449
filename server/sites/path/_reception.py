"""How well one site hears the shared link, and the rates that its path allows for what can wait."""

import math
from dataclasses import dataclass, field

from ._path import Path
from ._samples import Sampler
from ._scavenger import FILL, WANTED, Scavenger


@dataclass(slots=True)
class Reception:
    sampler: Sampler = field(default_factory=Sampler)
    path: Path = field(default_factory=Path)
    wanted: Scavenger = field(default_factory=lambda: Scavenger(WANTED))
    fill: Scavenger = field(default_factory=lambda: Scavenger(FILL))
    sampled_at_s: float = -math.inf

    @property
    def round_trip_s(self) -> float:
        return self.sampler.round_trip_s or 0.0

    def figures(self) -> dict[str, float | None]:
        """For /stats. None is not known yet."""
        figures = {"loss": self.path.loss, "queue_s": self.path.queue_s, "round_trip_s": self.round_trip_s}
        is_known = self.sampled_at_s > -math.inf
        return {name: round(value, 3) if is_known else None for name, value in figures.items()}
