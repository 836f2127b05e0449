"""A site that leaves the server's plan drops the plan's whole titles and fetches a larger share."""

import numpy as np
import pytest

from xorcast.client import Choice, StoredChoice
from xorcast.lab._light_site import LightTitle
from xorcast.lab.sim._group import listing_of
from xorcast.server import Crowd, Demand, DesignGoal, Planning, choose_design, write_plan
from xorcast.shared import CONTENT_ID_BYTES, Plan, Policy, Titles, Video, VideoCatalog

SITES, TITLES, SYMBOLS, SYMBOL_BYTES, DURATION_S, FRACTION = 32, 100, 3000, 4000, 216, 0.25
POPULARITY = (zipf := np.arange(1, TITLES + 1) ** -0.8) / zipf.sum()


@pytest.fixture(scope="module")
def group():
    """The titles, the plan and the outlook of a server that has a long log of viewings."""
    catalog, demand = VideoCatalog(SYMBOL_BYTES), Demand({})
    videos = [
        Video(bytes([at]) * CONTENT_ID_BYTES, SYMBOLS * SYMBOL_BYTES, SYMBOL_BYTES) for at in range(TITLES)
    ]
    for at, video in enumerate(videos):
        catalog.apply([listing_of(LightTitle(at, video, DURATION_S), f"{at}/film.avi")])
        for _ in range(round(6000 * POPULARITY[at])):
            demand.add(video, 0, SYMBOLS)
    design = choose_design(DesignGoal(SITES, FRACTION, DURATION_S), SYMBOLS / DURATION_S, is_load_even=False)
    planning = Planning(Policy.AUTO, FRACTION, SITES, Crowd.at_random(SITES, 2), design, SYMBOLS / 4)
    rows = planning.revised_rows(demand, videos, {}, FRACTION)
    titles = Titles(catalog)
    plan = write_plan(Policy.AUTO, Plan(1, FRACTION), videos, rows)
    return titles, [titles.key_of[video] for video in videos], plan, planning.outlook(titles, demand)


def own_shares(group, watched):
    """The fractions that a new site chooses as it watches these. Empty if it follows the plan throughout."""
    titles, keys, plan, outlook = group
    choice, share_bytes = Choice(StoredChoice()), FRACTION * titles.catalog.total_bytes
    choice.set_library(titles)
    choice.set_disk(1.02 * share_bytes, 0.02 * share_bytes, FRACTION)
    choice.follow(plan)
    choice.set_outlook(outlook)
    chosen = []
    for title in watched:
        for start, stop in (0, 0.25), (0.25, 0.5), (0.5, 1):
            choice.on_read(keys[title], start, stop)
            choice.decide([keys[title]])
            chosen.append(choice.fraction)
    return [fraction for fraction in chosen if fraction is not None]


@pytest.mark.parametrize(("viewings", "most_leaving"), [(5, 3), (20, 10)])
def test_a_site_that_watches_what_all_sites_watch_seldom_leaves(group, viewings, most_leaving):
    """Those that do leave have by chance repeated titles that the plan does not hold whole."""
    chance = np.random.default_rng(viewings)
    sites = [chance.choice(TITLES, viewings, p=POPULARITY) for _ in range(100)]
    assert sum(bool(own_shares(group, watched)) for watched in sites) <= most_leaving


def test_nor_does_one_that_goes_round_the_titles_that_the_plan_holds_whole(group):
    assert own_shares(group, [0, 1, 2] * 5) == []


def test_a_site_that_goes_round_titles_of_its_own_leaves_in_the_second_round(group):
    assert [bool(own_shares(group, [70, 80, 90] * rounds)) for rounds in (1, 2)] == [False, True]
