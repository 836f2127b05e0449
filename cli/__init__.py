"""The `xorcast` command. `main` is public, as is `xorcast.api`."""

from ._main import main

__all__ = ["main"]
