"""Plays an evening through a server's own queue, placement and policy, beside ordinary caches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np
from blake3 import blake3

from ....server import (
    BusyError,
    Floats,
    ServerConfig,
    TitleRate,
    choose_design,
    require_scipy,
    suitable_symbol_size,
)
from ....shared import (
    CONTENT_ID_BYTES,
    MAX_SYMBOL_SIZE,
    Design,
    Policy,
    Progress,
    RandomPlacement,
    UserError,
    Video,
    VideoCatalog,
    no_progress,
)
from ..._light_site import LightSite, LightTitle, LightViewer
from ..._plotting import Figure, Series
from .._group import VirtualGroup, listing_of
from ._audience import Evening, Viewing, draw_audience, share_watching_at
from ._settled_plan import settled_plan
from ._uncoded import fetched_bytes, preloaded, warmed_lru

# With 45-minute titles, the load is taken once a minute. One of these is where counting starts.
_SAMPLES = 75
# Progress is told this many times between two samples.
_STEPS_IN_SAMPLE = 10
# A minute or two of one core.
_COMFORTABLE_SYMBOLS = 2_000_000
# Hours of one core.
_MOST_SYMBOLS = 500_000_000


@dataclass(frozen=True)
class EveningFigures:
    """Over the counted part of the evening, without headers."""

    link_per_watched: float
    lru_per_watched: float
    best_uncoded_per_watched: float
    gain: float | None
    """None if nothing was sent."""
    watched_bps: float


@dataclass(frozen=True)
class EveningResult:
    """Each array is a running total of bytes, at `times_s`."""

    evening: Evening
    design: Design | None
    whole_titles: int
    """How many the plan has every site hold whole."""
    times_s: Floats
    watched: Floats
    needed: Floats
    link: Floats
    lru: Floats
    best_uncoded: Floats

    def figures(self) -> EveningFigures:
        watched, link = self._counted(self.watched), self._counted(self.link)
        return EveningFigures(
            link_per_watched=link / watched,
            lru_per_watched=self._counted(self.lru) / watched,
            best_uncoded_per_watched=self._counted(self.best_uncoded) / watched,
            gain=self._counted(self.needed) / link if link else None,
            watched_bps=8 * watched / (self.evening.end_s - self.evening.counted_from_s),
        )

    def plot(self) -> Figure:
        minutes = ((self.times_s[1:] + self.times_s[:-1]) / 120).tolist()
        totals = {
            "LRU": self.lru,
            "preloaded": self.best_uncoded,
            "xorcast": self.link,
            "watched": self.watched,
        }
        series = []
        for name, total in totals.items():
            rates_mbps = (8e-6 * np.diff(total) / np.diff(self.times_s)).tolist()
            series.append(Series("", name, list(zip(minutes, rates_mbps, strict=True)), name == "watched"))
        evening = self.evening
        title = f"An evening of {evening.viewers} viewers at {evening.clients} sites"
        x_label = f"Minutes; counted from {evening.counted_from_s / 60:.3g}"
        return Figure(title, "minute", x_label, series, "mbps", "Load, in Mb/s", has_markers=False)

    def _counted(self, total: Floats) -> float:
        return float(total[-1] - np.interp(self.evening.counted_from_s, self.times_s, total))


def simulated_symbol_size(evening: Evening) -> int:
    """The server's own, or coarser if the run would take long. A coarser one merges a little less."""
    size = 1000 * math.ceil(_watched_bytes(evening) / _COMFORTABLE_SYMBOLS / 1000)
    title = TitleRate(evening.duration_s * evening.bit_rate_bps / 8, evening.bit_rate_bps / 8)
    return min(max(size, suitable_symbol_size([title])), MAX_SYMBOL_SIZE)


def run_evening(
    evening: Evening, config: ServerConfig, seed: int, progress: Progress = no_progress
) -> EveningResult:
    """Of `config`, only the scheme and what caches hold matter. Raises UserError."""
    if config.policy is Policy.LRS:
        raise UserError(
            "--policy lrs never settles, so an evening cannot start from it; try xorcast sim online"
        )
    if config.policy is Policy.HECA:
        require_scipy()
    symbol_size = config.symbol_size or simulated_symbol_size(evening)
    if (symbols := _watched_bytes(evening) / symbol_size) > _MOST_SYMBOLS:
        raise UserError(
            f"an evening of {symbols:,.0f} symbols would take too long; "
            "lower --viewers, --duration or --bit-rate, or raise --symbol-size"
        )
    audience = draw_audience(evening, seed)
    times_s = np.linspace(0, evening.end_s, _SAMPLES + 1)
    if not any(it.end_s > evening.counted_from_s for it in audience.viewings):
        raise UserError("nobody watches in the counted part of this evening; try another --seed")

    titles = [
        LightTitle(at, Video(_content_id(seed, at), it.size_bytes, symbol_size), evening.duration_s)
        for at, it in enumerate(audience.titles)
    ]
    symbols_per_s, goal = median(it.symbols_per_s for it in titles), config.design_goal
    design = choose_design(goal, symbols_per_s, is_load_even=False) if goal else None
    plan = settled_plan(
        config.policy,
        [it.video for it in titles],
        [it.popularity for it in audience.titles],
        fraction=config.fraction,
        sites=evening.clients,
        viewers_per_site=evening.viewers / evening.clients,
        design=design,
        lookahead_symbols=config.usual_lookahead_s * symbols_per_s,
        one_viewer_a_site=evening.one_viewer_a_site,
        retention=lambda place: float(share_watching_at(np.array(place))),
    )
    watched_titles = [titles[at] for at in sorted({it.title for it in audience.viewings})]
    catalog, placement = VideoCatalog(symbol_size), design or RandomPlacement()
    catalog.apply(map(listing_of, watched_titles))
    # With the slots that a server would give to sites which join in this order.
    sites = [LightSite(placement, at % design.slots if design else at, plan) for at in range(evening.clients)]
    try:
        group = VirtualGroup(config, placement, catalog, sites)
        for number, site in enumerate(sites):
            group.report(number, map(site.holds, watched_titles))
        link, needed = _play(
            group, sites, titles, audience.viewings, config.usual_lookahead_s, times_s, progress
        )
    except BusyError as error:
        raise UserError(f"a server would refuse this evening: {error}") from error

    def fetched(held: Floats) -> Floats:
        return fetched_bytes(held, audience.titles, audience.viewings, times_s)

    return EveningResult(
        evening,
        design,
        sum(all(span.fraction == 1 for span in plan.spans(it.video)) for it in titles),
        times_s,
        watched=fetched(preloaded(audience.titles, 0)),
        needed=needed,
        link=link,
        lru=fetched(warmed_lru(audience.titles, config.fraction, np.random.default_rng([seed, 1]))),
        best_uncoded=fetched(preloaded(audience.titles, config.fraction)),
    )


def _watched_bytes(evening: Evening) -> float:
    """Roughly, over the whole evening."""
    return evening.viewers * evening.bit_rate_bps / 8 * evening.end_s


def _content_id(seed: int, title: int) -> bytes:
    return blake3(f"{seed} {title}".encode()).digest(CONTENT_ID_BYTES)


def _play(
    group: VirtualGroup,
    sites: Sequence[LightSite],
    titles: Sequence[LightTitle],
    viewings: Sequence[Viewing],
    lookahead_s: float,
    times_s: Floats,
    progress: Progress,
) -> tuple[Floats, Floats]:
    """The running totals of bytes sent, and of bytes needed."""
    # A viewing comes twice: as it starts and as it ends.
    changes = sorted(
        ((time_s, at) for at, it in enumerate(viewings) for time_s in (it.start_s, it.end_s)), reverse=True
    )
    viewers: dict[int, LightViewer] = {}
    needed_bytes = 0

    def run_until(until_s: float) -> None:
        nonlocal needed_bytes
        group.run_until(until_s)
        needed_bytes += sum(site.read(until_s)[1] for site in sites)

    totals, steps = [(0, 0)], _STEPS_IN_SAMPLE * (len(times_s) - 1)
    for step in range(1, steps + 1):
        until_s = float(times_s[-1]) * step / steps
        while changes and changes[-1][0] < until_s:
            time_s, at = changes.pop()
            run_until(time_s)
            site, title, _, position_s, _ = viewings[at]
            if at in viewers:
                group.stop(site, viewers.pop(at))
            else:
                viewers[at] = group.watch(site, titles[title], position_s, lookahead_s)
        run_until(until_s)
        if step % _STEPS_IN_SAMPLE == 0:
            totals.append((group.link_bytes, needed_bytes))
        progress(step, steps)
    link, needed = np.array(totals, float).T
    return link, needed
