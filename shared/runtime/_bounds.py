"""Bounds that the command line, the Python API and both processes share."""

from typing import Annotated

from msgspec import Meta

Count = Annotated[int, Meta(ge=0, le=1 << 53)]

# Anything less is a number whose unit was forgotten, as in 50 for 50M.
MIN_RATE_BPS = 10_000
MAX_LOOKAHEAD_S = 3600
MAX_CONNECTIONS = 2048
