"""What earlier evenings have left behind: the contents of nginx's LRU caches, a log for the server,
and what xorcast's sites have learnt.
"""

import csv
import math
import time
from contextlib import closing
from pathlib import Path

from ....client import CHOICE_FILE, Choice, StoredChoice, pack_choice
from ....server import Crowd, Demand, DesignGoal, Planning, choose_design
from ....shared import DEFAULT_SYMBOL_SIZE, Policy, Titles
from ..._scanning import scanned_library
from ...sim.week._week import DAY_S
from .._nginx import Slice, SliceCache
from ._setting import DRAWS, Setting

# For a cache of nginx's, this many viewings for each title is enough to have filled it.
_WARMING_VIEWINGS_PER_TITLE = 4
# With this many for each title, the least popular of a hundred has some twenty in the log.
_LOGGED_VIEWINGS_PER_TITLE = 60
# About an evening's.
_VIEWINGS_BETWEEN_OUTLOOKS = 400


def lru_contents(setting: Setting) -> list[list[Slice]]:
    """What each site's cache holds. Of several histories, the one that gives middling luck tonight."""
    scale, names = setting.scale, [it.name for it in setting.videos]
    disk_bytes = scale.lru_bytes(sum(setting.sizes))
    sizes = dict(zip(names, setting.sizes, strict=True))
    evenings = _evenings_for(setting, _WARMING_VIEWINGS_PER_TITLE * scale.evening.clients)
    outcomes = []
    for history in range(1 if setting.earlier else DRAWS):
        caches = [SliceCache(disk_bytes, sizes) for _ in range(scale.evening.clients)]
        for viewings in [setting.earlier] if setting.earlier else setting.earlier_evenings(evenings, history):
            # Those who are there when an evening opens have seen the start too, which is not drawn.
            for it in (it for it in viewings if not it.position_s):
                caches[it.site].read(names[it.title], setting.slices_read(it))
        contents = [cache.contents() for cache in caches]
        missed_bytes = sum(
            caches[it.site].read(names[it.title], setting.slices_read(it))
            * scale.counted_s(it)
            / max(1e-9, it.length_s)
            for it in setting.audience.viewings
        )
        outcomes.append((missed_bytes, contents))
    return sorted(outcomes)[len(outcomes) // 2][1]


def write_request_log(setting: Setting, path: Path) -> None:
    """Earlier evenings, one straight after another and ending now, as `--request-log` would have them."""
    evening = setting.scale.evening
    if setting.earlier:
        evenings, began_at_s = [setting.earlier], time.time()
    else:
        evenings = setting.earlier_evenings(_evenings_for(setting, _LOGGED_VIEWINGS_PER_TITLE), history=DRAWS)
        began_at_s = time.time() - len(evenings) * evening.end_s
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "client", "title", "watched_bytes"])
        writer.writerows(
            [
                round(began_at_s + number * evening.end_s + it.start_s),
                f"site-{it.site}",
                f"/{setting.videos[it.title].name}",
                round(setting.sizes[it.title] * it.length_s / evening.duration_s),
            ]
            for number, viewings in enumerate(evenings)
            for it in viewings
            if not it.position_s
        )


def _evenings_for(setting: Setting, viewings_per_title: int) -> int:
    arrivals = sum(not it.position_s for it in setting.audience.viewings)
    return math.ceil(viewings_per_title * len(setting.videos) / arrivals)


def teach_sites(setting: Setting, cache_dirs: list[Path]) -> list[list[Path]]:
    """Store in each cache what its site would have learnt. Gives what it would hold whole, the best last."""
    scale = setting.scale
    goal = DesignGoal(len(cache_dirs), setting.scale.fraction, setting.scale.evening.duration_s)
    with closing(scanned_library(setting.library, scale.symbol_size or DEFAULT_SYMBOL_SIZE)) as library:
        catalog, symbols_per_s = library.catalog, library.symbols_per_s
    (titles := Titles(catalog)).sort_episodes()
    keys, demand = [titles.key_at[video.name] for video in setting.videos], Demand({})
    crowd = Crowd.at_random(len(cache_dirs), scale.evening.viewers / len(cache_dirs))
    design = choose_design(goal, symbols_per_s, is_load_even=False)
    planning = Planning(
        Policy.AUTO, scale.fraction, len(cache_dirs), crowd, design, goal.lookahead_s * symbols_per_s
    )
    choices, disk_bytes = [Choice(StoredChoice()) for _ in cache_dirs], scale.disk_bytes(catalog.total_bytes)
    for choice in choices:
        choice.set_library(titles)
        choice.set_disk(disk_bytes, disk_bytes - scale.fraction * catalog.total_bytes, scale.fraction)
    for number, viewing in enumerate(setting.earlier or ()):
        key, share = keys[viewing.title], viewing.length_s / scale.evening.duration_s
        demand.add(video := titles.files[key][0], 0, round(share * video.symbol_count))
        if number % _VIEWINGS_BETWEEN_OUTLOOKS == 0:
            demand.fade(DAY_S)
            outlook = planning.outlook(titles, demand)
            for choice in choices:
                choice.set_outlook(outlook)
        choices[viewing.site].on_read(key, 0, share)
        choices[viewing.site].decide(())
    for choice, folder in zip(choices, cache_dirs, strict=True):
        folder.mkdir(exist_ok=True)
        (folder / CHOICE_FILE).write_bytes(pack_choice(choice))
    videos = dict(zip(keys, setting.videos, strict=True))
    return [
        [videos[key] for key in reversed(choice.wanted) if key not in choice.wished] for choice in choices
    ]
