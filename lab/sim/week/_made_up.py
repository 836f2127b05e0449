"""Made-up evenings with local tastes, repeats and series, for those who have no trace of their own."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ...traces._trace import Trace
from ..evening._audience import LEAVING_SHARE
from ._week import DAY_S

EVENING_S, TITLE_S = 4 * 3600.0, 2700.0

_SKEW = 0.8
_EPISODES, _SHARE_IN_SERIES = 10, 0.6
_MEAN_STAY = 3 / 45
_REMEMBERED_VIEWINGS = 30


@dataclass(frozen=True)
class Habits:
    """The defaults are like the regions' week of the manual. The last three are shares of all viewings."""

    sites: int = 32
    viewers: int = 64
    titles: int = 1000
    days: int = 64
    regions: int = 8
    local: float = 0.7
    """Of new choices, those that follow the region's taste and not the common one."""
    repeats: float = 0.0
    """Of one of the site's latest titles."""
    next_episodes: float = 0.5


def make_up_trace(habits: Habits, seed: int) -> Trace:
    chance = np.random.default_rng(seed)
    episodes = _EPISODES * int(_SHARE_IN_SERIES * habits.titles / _EPISODES)
    names = [f"{2 * (at // _EPISODES)}/Episode {at % _EPISODES}.avi" for at in range(episodes)]
    names += [f"Films/{2 * at}.avi" for at in range(episodes, habits.titles)]
    starts = np.array([*range(0, episodes, _EPISODES), *range(episodes, habits.titles)])
    weights = np.cumsum(np.arange(1.0, len(starts) + 1) ** -_SKEW)
    common, *tastes = (chance.permutation(starts) for _ in range(1 + habits.regions))
    mean_share = 1 - LEAVING_SHARE * (1 - _MEAN_STAY)
    count = round(habits.viewers * EVENING_S / TITLE_S / mean_share) * habits.days
    times_s = np.sort(chance.integers(habits.days, size=count) * DAY_S + chance.uniform(0, EVENING_S, count))
    sites = chance.permutation(count) % habits.sites
    shares = np.where(
        chance.random(count) < LEAVING_SHARE, chance.exponential(_MEAN_STAY, count).clip(max=1), 1
    )
    seen, coming, titles = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list), []
    for site, share, (kind, locality, place) in zip(
        sites.tolist(), shares, chance.random((count, 3)), strict=True
    ):
        if kind < habits.repeats and (latest := seen[site][-_REMEMBERED_VIEWINGS:]):
            title = latest[int(place * len(latest))]
        elif kind > 1 - habits.next_episodes and coming[site]:
            title = coming[site].pop(0)
        else:
            taste = tastes[site % habits.regions] if locality < habits.local else common
            title = int(taste[np.searchsorted(weights, place * weights[-1])])
        if share == 1 and title < episodes and (title + 1) % _EPISODES and title + 1 not in coming[site]:
            coming[site] = [*coming[site], title + 1][-_REMEMBERED_VIEWINGS // 4 :]
        seen[site].append(title)
        titles.append(title)
    watched, numbers = np.unique(titles, return_inverse=True)
    return Trace(
        times_s, numbers, "made-up", tuple(names[at] for at in watched), sites, shares, float(shares.mean())
    )
