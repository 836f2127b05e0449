"""Keeps every site's outlook up to date, and sends one only when it has changed by more than a trifle."""

import asyncio
from collections import Counter

from ...shared import Outlook, now
from .._counters import ServerCounters
from ..sites._site import Sites
from ._policy import CachePolicy

_LOOK_EVERY_S = 2.0
# Of all views, and of the mean load.
_WORTH_TELLING = 0.1


async def keep_sites_informed(
    policy: CachePolicy, sites: Sites, every_s: float, counters: ServerCounters
) -> None:
    outlook, site_count, made_at_s = None, 0, now()
    while True:
        await asyncio.sleep(_LOOK_EVERY_S)
        if sites and (len(sites) != site_count or now() > made_at_s + every_s):
            site_count, made_at_s = len(sites), now()
            new = await policy.outlook()
            outlook = new if outlook is None or _differ(outlook, new) else outlook
        for site in sites.values():
            if outlook and site.room and site.outlook is not outlook:
                site.outlook = outlook
                counters.control_bytes += site.outbox.send(outlook)


def _differ(old: Outlook, new: Outlook) -> bool:
    moved = Counter(dict(old.views))
    moved.subtract(dict(new.views))
    old_load, new_load = (sum(map(sum, outlook.loads)) for outlook in (old, new))
    has_demand_moved = sum(map(abs, moved.values())) > _WORTH_TELLING * sum(views for _, views in old.views)
    return has_demand_moved or abs(new_load - old_load) > _WORTH_TELLING * old_load
