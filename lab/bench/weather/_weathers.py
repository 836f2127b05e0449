"""The links that are tried, and what viewers and operators do on each."""

import random
from dataclasses import dataclass, replace
from typing import NamedTuple


class Loss(NamedTuple):
    """From this time on, so much is lost on the way to the site. With none, at all sites and both ways."""

    from_s: float
    share: float
    site: int | None = None


@dataclass(frozen=True)
class Weather:
    """Each site has one viewer and a title of its own. Caches are filled before the weather sets in."""

    name: str
    sites: int = 4
    round_trip_s: float = 0.01
    rate_bps: float = 10e6
    queue_s: float = 0.1
    states_rate: bool = False
    """Whether the server is told the rate."""
    losses: tuple[Loss, ...] = ()
    site_loss: float = 0.0
    """On the way to each site, throughout."""
    has_bursts: bool = False
    others_start_s: float = 0.0
    """When all viewers but the first arrive."""
    adds_titles: bool = False
    first_site_bps: float | None = None
    is_new: bool = False
    """The sites start with empty caches, in this weather."""
    hears_multicast: bool = True
    waits_for_fill: bool = True
    cut_off_s: float | None = None
    """Viewers leave after this long. With none, they have time to spare for their whole videos."""
    clean: str | None = "clean"
    """The weather whose gain this one's is compared with."""

    def all_losses(self, chance: random.Random, length_s: float) -> list[Loss]:
        steady = [Loss(0, self.site_loss, site) for site in range(self.sites) if self.site_loss]
        return [*self.losses, *steady, *(_bursts(chance, self.sites, length_s) if self.has_bursts else ())]


def _bursts(chance: random.Random, sites: int, length_s: float) -> list[Loss]:
    """Each site loses a little of its own, and every few seconds nearly all for a moment."""
    losses = []
    for site in range(sites):
        at_s = 0.0
        while at_s < length_s:
            losses.append(Loss(at_s, 0.01 * (1 + site), site))
            losses.append(Loss(at_s := at_s + chance.expovariate(1 / 3), 0.9, site))
            at_s += chance.expovariate(1 / 0.25)
    return sorted(losses)


_SATELLITE = Weather("satellite", round_trip_s=0.6, queue_s=0.3, states_rate=True)
LOSSY_SATELLITE = replace(_SATELLITE, name="satellite, 10% lost", losses=(Loss(0, 0.1),), is_new=True)
_SIXTEEN = Weather("clean, 16 sites", sites=16, rate_bps=20e6, is_new=True, clean="clean, 16 sites")

WEATHERS = (
    Weather("clean"),
    replace(
        _SATELLITE,
        name="satellite, a fade",
        losses=(Loss(8, 0.7), Loss(10, 0)),
        others_start_s=10.5,
    ),
    replace(_SATELLITE, name="satellite, 5% lost", losses=(Loss(0, 0.05),), is_new=True),
    LOSSY_SATELLITE,
    Weather("Wi-Fi", has_bursts=True),
    Weather("30% lost", site_loss=0.3),
    Weather("deep queue, new titles", rate_bps=4e6, queue_s=2, adds_titles=True),
    Weather("slow site, new titles", states_rate=True, first_site_bps=2e6, adds_titles=True),
    Weather(
        "new site, no multicast",
        sites=1,
        rate_bps=4e6,
        queue_s=2,
        is_new=True,
        hears_multicast=False,
        waits_for_fill=False,
        clean=None,
    ),
    _SIXTEEN,
    replace(_SIXTEEN, name="5% lost, 16 sites", site_loss=0.05),
)
QUICK_WEATHERS = (
    Weather("clean", sites=2),
    Weather("5% lost", sites=2, round_trip_s=0.1, site_loss=0.05),
)
