"""The release's number. pyproject.toml reads it here."""

VERSION = "0.2.0"
UNSTATED_VERSION = "0.1.0"
"""Of a client that does not say its own."""
