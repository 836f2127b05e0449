"""What sites need in order to choose what to keep: all sites' demand, and what coding saves."""

from heapq import nlargest

import numpy as np

from ....shared import MAX_POPULAR_TITLES, Outlook, Titles
from .._demand import Demand
from ._crowd_load import CrowdLoad
from ._split import COMING_PER_VIEW

# The load is smooth in the part that is kept, and bends sharply at small fractions.
_KEPT_STEPS, _FRACTION_STEPS = 5, 32
# With all viewing kept there would be nothing to divide by.
_NEARLY_ALL = 0.97


def make_outlook(titles: Titles, demand: Demand, sites: int, model: CrowdLoad) -> Outlook:
    """Blocks."""
    views = dict[int, float]()
    for video, key in titles.key_of.items():
        if row := demand.views.get(video.content_id):
            share = video.size / max(1, titles.sizes[key])
            views[key] = views.get(key, 0) + share * sum(row) / len(row) * COMING_PER_VIEW / sites
    fractions = np.linspace(0, 1, _FRACTION_STEPS + 1).tolist()
    loads = [
        [round(1000 * model.load(kept, fraction) / (1 - kept)) for fraction in fractions]
        for kept in np.linspace(0, 1, _KEPT_STEPS + 1).clip(max=_NEARLY_ALL).tolist()
    ]
    return Outlook(nlargest(MAX_POPULAR_TITLES, views.items(), key=lambda item: item[1]), loads)
