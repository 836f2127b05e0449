"""What earlier evenings have left behind: the contents of nginx's LRU caches, and a log for the server."""

import csv
import math
import time
from pathlib import Path

from .._nginx import Slice, SliceCache
from ._setting import DRAWS, Setting

# For a cache of nginx's, this many viewings for each title is enough to have filled it.
_WARMING_VIEWINGS_PER_TITLE = 4
# With this many for each title, the least popular of a hundred has some twenty in the log.
_LOGGED_VIEWINGS_PER_TITLE = 60


def lru_contents(setting: Setting) -> list[list[Slice]]:
    """What each site's cache holds. Of several histories, the one that gives middling luck tonight."""
    scale, names = setting.scale, [it.name for it in setting.videos]
    disk_bytes, sizes = (
        scale.lru_bytes(sum(setting.sizes)),
        dict(zip(names, setting.sizes, strict=True)),
    )
    evenings = _evenings_for(setting, _WARMING_VIEWINGS_PER_TITLE * scale.evening.clients)
    outcomes = []
    for history in range(DRAWS):
        caches = [SliceCache(disk_bytes, sizes) for _ in range(scale.evening.clients)]
        for viewings in setting.earlier_evenings(evenings, history):
            # Those who are there when an evening opens have seen the start too, which is not drawn.
            for it in (it for it in viewings if not it.position_s):
                caches[it.site].read(names[it.title], setting.slices_read(it))
        contents = [cache.contents() for cache in caches]
        missed_bytes = sum(
            caches[it.site].read(names[it.title], setting.slices_read(it)) * scale.counted_s(it) / it.length_s
            for it in setting.audience.viewings
        )
        outcomes.append((missed_bytes, contents))
    return sorted(outcomes)[DRAWS // 2][1]


def write_request_log(setting: Setting, path: Path) -> None:
    """Earlier evenings, one straight after another and ending now, as `--request-log` would have them."""
    evening = setting.scale.evening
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
