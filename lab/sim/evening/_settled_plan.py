"""The plan with which a simulated server starts, as it has no earlier evenings to learn from."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ....server import Crowd, Planning, stretch_edges, stretch_sizes, write_plan
from ....shared import Design, Opening, Plan, Policy, Video


def settled_plan(
    policy: Policy,
    videos: Sequence[Video],
    popularity: Sequence[float],
    *,
    fraction: float,
    sites: int,
    viewers_per_site: float,
    design: Design | None,
    lookahead_symbols: float,
    one_viewer_a_site: bool = False,
    retention: Callable[[float], float] = lambda place: 1.0,
    openings: Mapping[bytes, Opening] | None = None,
) -> Plan:
    """The plan of a server that has long known its demand, and has long since repaid the fill.

    `popularity` is each video's share of the viewings, on any scale. `retention` gives the share of a title's
    viewers who see a place in it, from 0 to 1. `viewers_per_site` is a mean: they come and go at random.
    `design` has the slots, and is None for random placement.
    """
    rows = dict[bytes, list[float]]()
    known = [(video, views) for video, views in zip(videos, popularity, strict=True) if video.size]
    if policy.learns_demand and any(views for _, views in known):
        crowd = Crowd.at_random(sites, viewers_per_site, one_viewer_a_site)
        planning = Planning(policy, fraction, sites, crowd, design, lookahead_symbols)
        by_stretch = [views * retention(place) for video, views in known for place in _middles(video)]
        watched = [video for video, _ in known]
        rows = planning.rows(watched, planning.settle(np.array(by_stretch), stretch_sizes(watched)))
    return write_plan(policy, Plan(1, fraction, openings=dict(openings or {})), videos, rows)


def _middles(video: Video) -> list[float]:
    edges = np.array(stretch_edges(video)) / video.symbol_count
    return list(((edges[:-1] + edges[1:]) / 2).tolist())
