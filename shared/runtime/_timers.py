"""The event loop's clock, and sleeping by it."""

import asyncio
import math

# uvloop counts whole milliseconds, and would spin through anything shorter.
_SHORTEST_SLEEP_S = 0.001


def now() -> float:
    return asyncio.get_running_loop().time()


def next_tick_s(now_s: float, every_s: float) -> float:
    """The next multiple of the period. Chores that keep to such ticks share one wake of the process."""
    return (now_s // every_s + 1) * every_s


class Alarm:
    """Lets one task sleep until a given time, and others wake it sooner. A ring while it is awake is kept."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def sleep_until(self, when_s: float | None) -> None:
        timer = None
        if when_s is not None and when_s != math.inf and not self._rung.is_set():
            timer = asyncio.get_running_loop().call_later(max(when_s - now(), _SHORTEST_SLEEP_S), self.ring)
        try:
            await self._rung.wait()
        finally:
            if timer:
                timer.cancel()
        self._rung.clear()
