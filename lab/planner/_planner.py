"""Predicts the load on the link with no cache, an ordinary one, and each of xorcast's policies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from operator import attrgetter

import numpy as np

from ...server import (
    DEFAULT_LOOKAHEAD_S,
    TCP_WIRE_FACTOR,
    DesignGoal,
    Floats,
    LoadModel,
    Planning,
    choose_design,
    load_of,
)
from ...shared import (
    DATAGRAM_OVERHEAD_BYTES,
    MAX_SLOTS,
    Design,
    Pattern,
    Policy,
    Progress,
    datagram_count,
    no_progress,
)
from . import _replay
from ._by_site import replay_by_site
from ._scenario import DAY_S, Scenario
from ._viewing_model import ViewingModel

# How much of each title LRS may hold. The one with the least load is taken.
_LRS_FRACTIONS = 0.25, 0.5, 0.75, 1.0
# The models are no more exact than this, so a simpler choice wins a near tie.
_CLEARLY_LESS = 0.95
# xorcast must save a tenth of an ordinary cache's load.
_WORTH_IT = 0.9
# Roughly what a packet spends on naming its few symbols.
_TABLE_BYTES = 100
# At an MTU of 1,500, and with the headers of Ethernet, IPv4 and UDP.
_UDP_PAYLOAD_BYTES, _UDP_HEADER_BYTES = 1472, 42
# The least that --cache-size takes.
_LEAST_CACHE_BYTES = 100_000


@dataclass(frozen=True)
class Prediction:
    """On the wire, with the headers of every layer."""

    peak_bps: float
    mean_bps: float
    first_fill_bytes: float = 0.0
    daily_fill_bytes: float = 0.0

    @property
    def cost_bps(self) -> float:
        return self.mean_bps + 8 * self.daily_fill_bytes / DAY_S


@dataclass(frozen=True)
class Option:
    """One policy, with the settings that suit it best."""

    policy: Policy
    fraction: float
    design: Design
    prediction: Prediction

    def flags(self, scenario: Scenario) -> str:
        """A --lookahead would stop sites from looking to the end of a title, so the usual one is left out."""
        is_usual = self.policy is Policy.AUTO and scenario.lookahead_s == DEFAULT_LOOKAHEAD_S
        return (
            f"--policy {self.policy} --slots {self.design.slots} --pattern {self.design.pattern} "
            f"--fraction {self.fraction:.3g}" + ("" if is_usual else f" --lookahead {scenario.lookahead_s:g}")
        )

    def client_flags(self, scenario: Scenario, cache_size_bytes: int | None) -> str:
        """LRS needs a size, even if the operator gave only a fraction."""
        if self.policy is Policy.LRS and not cache_size_bytes:
            cache_size_bytes = max(_LEAST_CACHE_BYTES, round(scenario.fraction * scenario.library_bytes))
        if not cache_size_bytes:
            return ""
        if not cache_size_bytes % 10**9:
            return f"--cache-size {cache_size_bytes // 10**9}GB"
        megabytes = f"{cache_size_bytes / 1e6:.6f}".rstrip("0").rstrip(".")
        return f"--cache-size {megabytes}MB"


@dataclass(frozen=True)
class Advice:
    """What `advise` gives. Its loads are those of all the coding groups together."""

    no_cache: Prediction
    lru: Prediction
    preloaded: Prediction
    """An ordinary cache that holds the most popular titles whole."""
    best_ordinary: Prediction
    """Where sites differ, the best mix of those two for each. Otherwise the better one."""
    options: list[Option]
    best: Option
    groups: int

    @property
    def is_worth_it(self) -> bool:
        return self.best.prediction.cost_bps < _WORTH_IT * self.best_ordinary.cost_bps

    @property
    def needs_preload(self) -> bool:
        """Whether an ordinary cache must be preloaded to be as good, where one is."""
        return self.best.prediction.cost_bps < _WORTH_IT * self.lru.cost_bps

    def saved_share(self, ordinary: Prediction) -> float:
        """Of an ordinary cache's load."""
        return 1 - self.best.prediction.cost_bps / ordinary.cost_bps

    @property
    def hours_to_repay_fill(self) -> float:
        """Has a meaning only if xorcast is worth it."""
        best = self.best.prediction
        return 8 * best.first_fill_bytes / (self.lru.cost_bps - best.cost_bps) / 3600


def advise(
    whole: Scenario,
    seed: int = 0,
    progress: Progress = no_progress,
    policies: Sequence[Policy] = tuple(Policy),
) -> Advice:
    """More clients than one server has slots for are split into equal groups."""
    groups = math.ceil(whole.clients / MAX_SLOTS)
    scenario = replace(
        whole, clients=math.ceil(whole.clients / groups), viewers=math.ceil(whole.viewers / groups)
    )
    viewings, slots = scenario.viewings(seed), scenario.clients
    measured = _replay.later_half(viewings)
    watched = _replay.watched_stretches(measured)
    # A typical viewer is one of more than the mean number, as more of the watching is done at busy times.
    typical_viewers = round(1 + (scenario.viewers - 1) * scenario.busy)
    crowd = scenario.crowd(typical_viewers)
    video_bps, wire_factor = whole.viewers * whole.bit_rate_bps, _wire_factor(scenario.symbol_size)

    def missed(fractions: Floats) -> float:
        return float((watched * (1 - fractions)).sum() / watched.sum())

    def unicast(holding: _replay.Holding) -> Prediction:
        peak_bps = video_bps * missed(holding.fractions) * TCP_WIRE_FACTOR
        fill_bytes = holding.first_fill * whole.library_bytes * groups * TCP_WIRE_FACTOR
        return Prediction(peak_bps, peak_bps * whole.busy, fill_bytes)

    def hold(policy: Policy) -> tuple[float, _replay.Holding]:
        """The fraction to give as --fraction, and what the caches then hold."""
        design = _design(scenario, policy, scenario.fraction, typical_viewers)
        lookahead = scenario.lookahead_symbols
        if policy is Policy.LRS:
            choices = [
                (it, _replay.lrs(scenario, viewings, it)) for it in _LRS_FRACTIONS if it >= scenario.fraction
            ]
            model = LoadModel(crowd.busy_sites, slots, lookahead)
            ones = np.ones(watched.size)
            return min(choices, key=lambda it: load_of(watched.ravel(), ones, it[1].fractions.ravel(), model))
        if policy.learns_demand:
            planning = Planning(policy, scenario.fraction, slots, crowd, design, lookahead)
            return scenario.fraction, _replay.planned(scenario, viewings, planning)
        return scenario.fraction, _replay.static(scenario, viewings)

    viewing_model = ViewingModel(scenario, measured, seed)
    options: list[Option] = []
    usable = [it for it in policies if it is not Policy.HECA or find_spec("scipy")]
    is_by_site = scenario.has_sites or bool(scenario.fractions)
    replayed = replay_by_site(scenario, seed, progress) if is_by_site else None
    for policy in usable:
        if not replayed:
            progress(len(options), len(usable) + 1)
        fraction, holding = hold(policy)
        design = _design(scenario, policy, fraction, typical_viewers)
        at_peak, typically = viewing_model.packets_per_symbol(
            holding.fractions, design, scenario.viewers, typical_viewers
        )
        uncoded_bps = video_bps * missed(holding.fractions) * wire_factor
        fill_bytes = whole.library_bytes * wire_factor * groups
        prediction = Prediction(
            uncoded_bps * at_peak,
            uncoded_bps * typically * whole.busy,
            holding.first_fill * fill_bytes,
            holding.daily_fill * fill_bytes,
        )
        options.append(Option(policy, fraction, design, prediction))
    least_bps = min(it.prediction.cost_bps for it in options)
    best = next(it for it in options if _CLEARLY_LESS * it.prediction.cost_bps <= least_bps)
    ordinary = (
        _replay.Holding(np.zeros(1)),
        _replay.lru(scenario, viewings),
        _replay.preloaded(scenario, viewings),
    )
    no_cache, lru, preloaded = map(unicast, ordinary)
    best_ordinary = min(lru, preloaded, key=attrgetter("cost_bps"))
    if replayed:
        # The other policies' figures take all sites to be alike, so they cannot be advised.
        best = next(option for option in options if option.policy is Policy.AUTO)
        per_watched = replayed.link_per_watched + replayed.fill_per_watched
        loaded = _at_load(best.prediction, video_bps * wire_factor * per_watched, whole.busy)
        options[options.index(best)] = best = replace(best, prediction=loaded)
        lru, preloaded, best_ordinary = (
            _at_load(prediction, no_cache.peak_bps * share, whole.busy)
            for prediction, share in (
                (lru, replayed.lru_per_watched),
                (preloaded, replayed.preloaded_per_watched),
                (lru, replayed.best_ordinary_per_watched),
            )
        )
    progress(len(usable) + 1, len(usable) + 1)
    return Advice(no_cache, lru, preloaded, best_ordinary, options, best, groups)


def _at_load(prediction: Prediction, peak_bps: float, busy: float) -> Prediction:
    return Prediction(peak_bps, peak_bps * busy, prediction.first_fill_bytes)


def _design(scenario: Scenario, policy: Policy, fraction: float, typical_viewers: int) -> Design:
    design = choose_design(
        DesignGoal(scenario.clients, fraction, scenario.lookahead_s), scenario.symbols_per_s
    )
    is_every_site_alike = not scenario.comes_at_random and typical_viewers >= scenario.clients
    if policy.is_allocated or (design.pattern is Pattern.PARITY and not is_every_site_alike):
        return Design(Pattern.BALANCED, scenario.clients)
    return design


def _wire_factor(symbol_size: int) -> float:
    """Bytes on the link for each byte of a symbol."""
    body_bytes = symbol_size + _TABLE_BYTES
    count = datagram_count(body_bytes, _UDP_PAYLOAD_BYTES)
    return (body_bytes + count * (DATAGRAM_OVERHEAD_BYTES + _UDP_HEADER_BYTES)) / symbol_size
