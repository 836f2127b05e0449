"""Lets the first sites overrule the symbol size that a new server has chosen.

A change of size refills every cache. A server that has lost its state cannot tell that from being new, but
the sites can: each says in its greeting what size its cache holds. So the first site that has a cache settles
the size. If none has, the choice stands a few seconds after the first site is admitted.
"""

import asyncio
import logging
from contextlib import suppress

from ...shared import to_the_end
from ..library._library import Library

log = logging.getLogger(__name__)

# Sites that were connected to the lost server dial again well within this time.
_OPEN_FOR_S = 10.0
# A site that cannot say its size waits this long for one that can. It gives up on a greeting after 10 s.
_GUESS_AFTER_S = 4.0


class FirstSites:
    """Keep `run` going as a task. Once `other_size` is set, the server must start anew with that."""

    def __init__(self, library: Library) -> None:
        self.other_size = asyncio.Future[int]()
        self._library = library
        self._is_open = library.is_symbol_size_open
        self._has_admitted = asyncio.Event()

    async def admits(self, cached_size: int | None, is_guess: bool) -> bool:
        if self._is_open and cached_size not in (None, self._library.symbol_size):
            if is_guess:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._has_admitted.wait(), _GUESS_AFTER_S)
            if cached_size and not (self.other_size.done() or (is_guess and self._has_admitted.is_set())):
                log.warning(
                    "sites have caches with symbols of %d bytes, so the server takes that size", cached_size
                )
                self.other_size.set_result(cached_size)
        if self.other_size.done():
            return False
        self._has_admitted.set()
        if cached_size and not is_guess:
            self._is_open = False
        return True

    async def run(self) -> None:
        if self._is_open:
            await self._has_admitted.wait()
            try:
                await asyncio.sleep(_OPEN_FOR_S)
            finally:
                self._is_open = False
                await to_the_end(self._library.settle_symbol_size)
