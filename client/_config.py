"""A client's settings."""

from dataclasses import dataclass, field
from pathlib import Path

from ..shared import Address


@dataclass(frozen=True)
class ClientConfig:
    """The options of `xorcast client`, which docs/reference/commands.md describes."""

    server_url: str
    listen: Address
    cache_dir: Path | None = None
    """None for a folder in the user's cache directory, named by the port."""
    interface: str | None = None
    """Where the shared link arrives. None for the interface that reaches the server."""
    fraction: float | None = None
    """How much of each video to hold. None for what fits `cache_size_bytes`, or else the server's."""
    seed: int | None = None
    """Replaces the stored seed of random placement."""
    lookahead_s: float | None = None
    """None for the server's."""
    wait_s: float | None = None
    """How long the server may be out of reach before the client gives up. None for ever."""
    cache_size_bytes: int | None = None
    import_dir: Path | None = None
    name: str | None = None
    """What the server's dashboard calls the site, unless it has a key of its own."""
    token: str | None = field(default=None, repr=False)
    tls_ca: Path | None = None
    allowed_origins: tuple[str, ...] = ()
    """Web origins whose pages may read the videos."""
    dlna: bool = False
