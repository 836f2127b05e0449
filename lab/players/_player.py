"""What the drivers of real players have in common."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Protocol

from .._children import forking
from .._programs import find_program

PATIENCE_S = 30
"""A driver that has waited this long for its player raises TimeoutError."""


class Player(Protocol):
    """A real player with no window. Call `start` once, and then the rest in any order."""

    async def start(self, url: str) -> float:
        """Gives the seconds until it played."""

    async def seek(self, to_s: float) -> float:
        """Gives the seconds until it played again."""

    async def set_speed(self, speed: float) -> None:
        """As its speed key does. The address stays as it is."""

    async def position_s(self) -> float: ...

    async def stalls(self) -> int:
        """Those that it owns up to. Some players tell of one only once it is over."""

    async def has_ended(self) -> bool: ...


@asynccontextmanager
async def running_program(
    name: str, *arguments: str, **options: Any
) -> AsyncIterator[asyncio.subprocess.Process]:
    """It sees none of the user's variables, such as one that names a proxy, and ends with the block."""
    options["env"] = {"PATH": os.environ["PATH"]} | options.get("env", {})
    options.setdefault("stdin", asyncio.subprocess.DEVNULL)
    # In a session of its own, so that Ctrl-C stops the caller and does not look like the player's fault.
    with forking():
        process = await asyncio.create_subprocess_exec(
            find_program(name), *arguments, start_new_session=True, **options
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


async def eventually(condition: Callable[[], object], timeout_s: float = PATIENCE_S) -> None:
    async with asyncio.timeout(timeout_s):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
