"""Replays a trace through xorcast, beside ordinary caches, and sums up the counted days."""

from dataclasses import dataclass

import numpy as np

from ....server import BusyError, Floats, ServerConfig, TitleRate, require_scipy, suitable_symbol_size
from ....shared import Design, Policy, Progress, UserError, no_progress
from ..._plotting import Figure, Series
from ._ordinary import ordinary_fetches
from ._replay import Replay
from ._week import Week

# Two or three minutes of one core.
_COMFORTABLE_SYMBOLS = 4_000_000
# With fewer in a title, too little can be coded for the figure to mean anything. More change it little.
_FEWEST_SYMBOLS, _ENOUGH_SYMBOLS = 256, 8192
_MOST_SYMBOLS = 500_000_000
_POINTS = 300


@dataclass(frozen=True)
class WeekFigures:
    """Over the counted days, without headers. Each is of link bytes, for each byte watched."""

    link_per_watched: float
    fill_per_watched: float
    lru_per_watched: float
    preloaded_per_watched: float
    best_ordinary_per_watched: float
    watched_bytes: int


@dataclass(frozen=True)
class WeekResult:
    week: Week
    design: Design | None
    symbol_size: int
    share_fractions: list[float]
    """At each site, in the end."""
    with_real_symbols: float
    """What the link's bytes would be multiplied by at the server's own symbol size, by the load model."""
    amounts: dict[str, tuple[Floats, Floats]]
    """Times, and how many titles' worth is counted at each."""

    def figures(self) -> WeekFigures:
        totals = {name: float(amounts.sum()) for name, (_, amounts) in self.amounts.items()}
        names = "xorcast", "xorcast's fills", "LRU", "preloaded", "best ordinary"
        link, fill, lru, preloaded, best = (totals[name] / totals["watched"] for name in names)
        return WeekFigures(link, fill, lru, preloaded, best, round(totals["watched"] * self._title_bytes))

    def plot(self) -> Figure:
        from_s = self.amounts["watched"][0][0]
        edges_s = np.linspace(from_s, self.amounts["xorcast"][0][-1], _POINTS + 1)
        series = []
        for name, (times_s, amounts) in self.amounts.items():
            totals_gb = np.histogram(times_s, edges_s, weights=amounts)[0].cumsum() * self._title_bytes / 1e9
            points = list(zip(((edges_s[1:] - from_s) / 3600).tolist(), totals_gb.tolist(), strict=True))
            series += [Series("", name, points)] * (name != "watched")
        watched_gb = self.figures().watched_bytes / 1e9
        title = f"Bytes on the link, for {watched_gb:,.0f} GB watched at {self.week.sites} sites"
        return Figure(
            title, "hour", "Hours of the counted days", series, "gb", "GB so far", has_markers=False
        )

    @property
    def _title_bytes(self) -> float:
        return self.week.duration_s * self.week.bit_rate_bps / 8


def run_week(
    week: Week,
    config: ServerConfig,
    seed: int = 0,
    progress: Progress = no_progress,
    most_symbols: int = _COMFORTABLE_SYMBOLS,
) -> WeekResult:
    """Of `config`, only the scheme and what caches hold matter. Raises UserError.

    Without a symbol size it takes the server's, or a coarser one so that about `most_symbols` are watched.
    """
    if config.policy is Policy.LRS:
        raise UserError("--policy lrs has a simulator of its own; try xorcast sim online --trace")
    if config.policy is Policy.HECA:
        require_scipy()
    viewings, replacements = week.viewings(), week.replacements(seed)
    counted = [viewing for viewing in viewings if viewing.start_s > week.counted_from_s]
    starts_s, shares = np.array([(viewing.start_s, viewing.share) for viewing in counted]).T
    if not shares.any():
        raise UserError("nothing is watched in the counted days; raise --count-days")
    title = TitleRate(week.duration_s * week.bit_rate_bps / 8, week.bit_rate_bps / 8)
    real_symbols = title.size / (config.symbol_size or suitable_symbol_size([title]))
    comfortable = np.clip(most_symbols / shares.sum(), _FEWEST_SYMBOLS, _ENOUGH_SYMBOLS)
    symbols = max(1, round(real_symbols if config.symbol_size else min(real_symbols, comfortable)))
    if symbols * shares.sum() > _MOST_SYMBOLS:
        raise UserError("these days would take too long; lower --count-days, or raise --symbol-size")
    replay = Replay(week, config, symbols, real_symbols / week.duration_s)
    try:
        replay.run(viewings, replacements, progress)
    except BusyError as error:
        raise UserError(f"a server would refuse these viewings: {error}") from error
    lru, preloaded, best = ordinary_fetches(week, viewings, replacements)
    logs = ([entry for entry in log if entry[0] > starts_s[0]] for log in (replay.sent, replay.filled))
    (sent_s, sent), (filled_s, filled) = (np.reshape(log, (-1, 2)).T for log in logs)
    amounts = {
        "watched": (starts_s, shares),
        "LRU": (starts_s, lru),
        "preloaded": (starts_s, preloaded),
        "best ordinary": (starts_s, best),
        "xorcast": (sent_s, sent),
        "xorcast's fills": (filled_s, filled),
    }
    fractions = [
        site.planned_fraction if site.choice.fraction is None else site.choice.fraction
        for site in replay.sites
    ]
    return WeekResult(
        week,
        replay.design,
        round(title.size / symbols),
        fractions,
        replay.coarseness(float(np.median(fractions))),
        amounts,
    )
