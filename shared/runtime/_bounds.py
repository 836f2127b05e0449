"""Bounds on settings, which the command line and the Python API both enforce."""

# Anything less is a number whose unit was forgotten, as in 50 for 50M.
MIN_RATE_BPS = 10_000
MAX_LOOKAHEAD_S = 3600
