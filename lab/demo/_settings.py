"""What a demo is asked to do."""

from dataclasses import dataclass
from pathlib import Path

from ...server import Scheme
from ...shared import Policy
from .._local_group import QUICK_FILL_RATE


@dataclass(frozen=True, kw_only=True)
class DemoSettings:
    """For `run_demo`. From `fraction` on they are the server's options, and None leaves one to the server."""

    clients: int
    library: Path | None
    """Without one, clips are made on the spot."""
    follows_links: bool = False
    is_headless: bool
    duration_s: float | None
    has_channel: bool = False
    port: int = 0
    """Of the page."""
    fraction: float
    scheme: Scheme
    opening_s: float | None
    lookahead_s: float | None
    link: str | None

    @property
    def stops_after_one_title(self) -> bool:
        return self.is_headless and self.duration_s is None

    def server_options(self) -> list[str]:
        options = {
            # Under the default policy, sites would soon hold their few titles whole, and need no link.
            "policy": Policy.STATIC,
            "merge": self.scheme.rule,
            "tau": self.scheme.tau,
            "fraction": self.fraction,
            "slots": self.scheme.slots,
            "pattern": self.scheme.pattern,
            "opening": self.opening_s,
            "lookahead": self.lookahead_s,
            "link": self.link,
            "fill-rate": QUICK_FILL_RATE,
        }
        flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
        return [*flags, "--follow-links"] if self.follows_links else flags
