"""A client's settings."""

from dataclasses import dataclass, field
from pathlib import Path

from ..shared import Address


@dataclass(frozen=True)
class ClientConfig:
    server_url: str
    listen: Address
    cache_dir: Path | None = None
    interface: str | None = None
    fraction: float | None = None
    seed: int | None = None
    lookahead_s: float | None = None
    wait_s: float | None = None
    cache_size_bytes: int | None = None
    token: str | None = field(default=None, repr=False)
    tls_ca: Path | None = None
    allowed_origins: tuple[str, ...] = ()
