"""A server's settings, and what follows from them."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from msgspec.structs import replace

from ..shared import DEFAULT_GRACE_S, Address, Pattern, Policy, UserError
from ._scheme import SHORT_LOOKAHEAD_S, WHOLE_TITLE_S, WHOLE_TITLE_SYMBOLS, Scheme, choose_scheme
from .channels._addresses import DEFAULT_CATCH_UP_S
from .coding.rules._merge_rules import BuiltInRule
from .coding.rules._rule_protocol import MergeRule
from .library.scan._settling import DEFAULT_SETTLE_S
from .library.sources._blocks import DEFAULT_ORIGIN_CACHE_BYTES
from .pipeline._fill_hours import FillHours
from .pipeline._fill_schedule import DEFAULT_FILL_RATE_BPS, DEFAULT_GATHER_S
from .policies._design_choice import DesignGoal, PlacementKind
from .policies._policy import DEFAULT_REPLAN_S, PolicyGoal
from .policies.auto._past_viewings import PastViewings


@dataclass(frozen=True)
class ServerConfig:
    """The options of `xorcast server`, which docs/reference/commands.md explains. Give it to `run_server`.

    None stands for an option that was not given.
    """

    library: Path | str | None = field(repr=False)
    """A folder, or a URL, which may hold a password. A server with channels needs none."""
    listen: Address
    state_dir: Path | None = None
    request_log: Path | None = None
    settle_s: float = DEFAULT_SETTLE_S
    """How long a file must stay unchanged before it is served."""
    grace_s: float = DEFAULT_GRACE_S
    origin_cache_bytes: int = DEFAULT_ORIGIN_CACHE_BYTES
    follows_links: bool = field(default=False, kw_only=True)
    waits_for_scan: bool = True
    """Whether `run_server` lets its block begin only after the first scan."""

    # Access
    token: str | None = field(default=None, repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None

    # The link
    link: str | None = None
    interface: str | None = None
    link_rate_bps: float | None = None
    mtu: int | None = None
    ttl: int = 1
    eager: bool = False

    # The scheme
    merge: str | MergeRule | None = None
    tau: int | None = None
    placement: PlacementKind | None = None
    slots: int | None = None
    pattern: Pattern | None = None
    symbol_size: int | None = None
    lookahead_s: float | None = None

    # What caches hold, and how they get it
    fraction: float = 0.5
    opening_s: float | None = None
    policy: Policy = Policy.AUTO
    history: PastViewings | None = None
    """The viewings of `--demand`."""
    replan_s: float = DEFAULT_REPLAN_S
    fill_rate_bps: float = DEFAULT_FILL_RATE_BPS
    fill_hours: FillHours | None = None
    gather_s: float = DEFAULT_GATHER_S
    """How long a fill waits for more clients to join, so that they share its packets."""

    # Live channels
    channels: dict[str, str] = field(default_factory=dict, repr=False)
    """The URL of each, by name."""
    catch_up_s: float = DEFAULT_CATCH_UP_S

    def __post_init__(self) -> None:
        if self.library is None and not self.channels:
            raise UserError("there is nothing to serve; give a LIBRARY, such as ~/Videos, or a --channel")
        if self.history and not self.policy.learns_demand:
            raise UserError(
                f"--demand has no meaning for --policy {self.policy}; drop it, or use --policy auto"
            )

    @cached_property
    def scheme(self) -> Scheme:
        """Raises `UserError` if its options disagree, or a user's rule cannot be loaded."""
        return choose_scheme(self.merge, self.tau, self.placement, self.slots, self.pattern)

    @property
    def takes_wishes(self) -> bool:
        """The papers' rules and policies stay as the papers have them."""
        return self.policy is Policy.AUTO and self.scheme.rule is BuiltInRule.SITES_FIRST

    @property
    def single_lookahead_s(self) -> float:
        """For the oldest clients, which ask for single symbols."""
        return SHORT_LOOKAHEAD_S if self.lookahead_s is None else self.lookahead_s

    @property
    def usual_lookahead_s(self) -> float:
        """For today's clients. An eager server sends all that is asked for, so it keeps that short."""
        if self.lookahead_s is None and not self.eager:
            return self.scheme.default_lookahead_s
        return self.single_lookahead_s

    @property
    def design_goal(self) -> DesignGoal | None:
        """None for random placement."""
        if self.scheme.slots is None:
            return None
        # The other patterns are made for one fraction, and an allocation has many.
        pattern = self.scheme.pattern or (Pattern.BALANCED if self.policy.is_allocated else None)
        return DesignGoal(self.scheme.slots, self.fraction, self.usual_lookahead_s, pattern)

    @property
    def former_design_goal(self) -> DesignGoal | None:
        """The goal that these options were to a release with no streams, whose design is still kept."""
        goal = self.design_goal
        return goal and replace(goal, lookahead_s=self.single_lookahead_s)

    def sites_lookahead_s(self, symbols_per_s: float) -> float:
        """Sites that keep what they watch ask to the end of a title. Designs are made for the usual one."""
        if not self.takes_wishes or self.lookahead_s is not None or self.eager:
            return self.usual_lookahead_s
        return max(self.usual_lookahead_s, min(WHOLE_TITLE_S, WHOLE_TITLE_SYMBOLS / symbols_per_s))

    def policy_goal(self, symbols_per_s: float) -> PolicyGoal:
        return PolicyGoal(self.policy, self.fraction, self.usual_lookahead_s, symbols_per_s, self.replan_s)
