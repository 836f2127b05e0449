"""The link's load against the size of each site's cache."""

from dataclasses import replace

from ...shared import USABLE_SHARE, Progress
from .._plotting import Figure, gather
from ._planner import Advice, advise
from ._scenario import Scenario

# Of the library. They lie closer where the load falls fastest.
_FRACTIONS = 0.0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0
_BYTE_UNITS = {"TB": 1e12, "GB": 1e9, "MB": 1e6}
_LEAST_IN_UNIT = 2


def load_by_cache_size(scenario: Scenario, advice: Advice, seed: int, progress: Progress) -> Figure:
    """Under the policy that was advised for the scenario's own size, which is one of the points."""
    policy, others = advice.best.policy, [it for it in _FRACTIONS if it != scenario.fraction]
    found = {scenario.fraction: advice}
    for done, fraction in enumerate(others):
        progress(done, len(others))
        found[fraction] = advise(
            replace(scenario, fraction=fraction, fractions=_scaled(scenario, fraction)),
            seed,
            policies=[policy],
        )
    progress(len(others), len(others))
    whole_bytes = scenario.library_bytes / USABLE_SHARE
    unit = next((it for it, size in _BYTE_UNITS.items() if whole_bytes >= _LEAST_IN_UNIT * size), "MB")
    rows = []
    for fraction, it in sorted(found.items()):
        size = fraction * whole_bytes / _BYTE_UNITS[unit]
        curves = {
            "no cache": it.no_cache,
            "LRU cache": it.lru,
            "preloaded cache": it.preloaded,
            f"xorcast {policy}": it.best.prediction,
        }
        for name, load in curves.items():
            rows += [("Peak", name, size, load.peak_bps / 1e6), ("Mean", name, size, load.mean_bps / 1e6)]
    return Figure(
        f"{scenario.titles:,} titles, and up to {scenario.viewers:,} viewers at {scenario.clients:,} sites",
        f"cache_{unit.lower()}",
        f"The cache at each site, in {unit}",
        gather(rows, references=["no cache"]),
        "mbps",
        "Load on the link, in Mb/s",
    )


def _scaled(scenario: Scenario, fraction: float) -> tuple[float, ...]:
    """Unequal disks keep their proportions."""
    return tuple(min(1, own * fraction / (scenario.fraction or 1)) for own in scenario.fractions)
