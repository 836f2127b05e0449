"""One case at one address: how long its player or tool waits, and whether it then plays on."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...shared import now
from ..media._awkward import position_shown_s
from ._browser import PageOpener, chromium
from ._cases import OUR_PAGE, Case
from ._downloaders import download
from ._ffmpeg import ffmpeg
from ._mpv import mpv
from ._player import Player
from ._vlc import vlc

_BEFORE_SEEK_S = 1
# After this, the next trial may start although this one is still waiting.
_LONGEST_TURN_S = 3
_LOOK_EVERY_S = 0.2
# A position that falls this far behind the clock has rebuffered.
_BEHIND_S = 1.0
# A position that goes back, or this far on between two looks, has jumped with the file's timestamps.
_JUMP_S = 30
_LANDS_WITHIN_S = 5
_ENDS_WITHIN_S = 3


@dataclass
class Outcome:
    """What was not reached, or does not apply, is None."""

    start_s: float | None = None
    """For a tool, the whole download."""
    seek_s: float | None = None
    rebuffers: int | None = None
    fetched_share: float | None = None
    """Of the bytes that the site lacked."""
    fault: str | None = None


class Lag:
    """Counts the times that a position falls behind the clock. A freeze counts once, however long."""

    def __init__(self, at_s: float, position_s: float, speed: float) -> None:
        self.rebuffers = 0
        self._at_s, self._position_s, self._speed = at_s, position_s, speed
        self._behind_s = 0.0
        self._is_frozen = False

    def note(self, at_s: float, position_s: float) -> None:
        passed_s, played_s = at_s - self._at_s, (position_s - self._position_s) / self._speed
        self._at_s, self._position_s = at_s, position_s
        if not -_BEHIND_S < played_s < _JUMP_S:
            return
        # Running ahead earns no credit against a later freeze.
        self._behind_s = max(0, self._behind_s + passed_s - played_s)
        self._is_frozen &= played_s == 0
        if self._behind_s > _BEHIND_S:
            self.rebuffers += not self._is_frozen
            self._behind_s, self._is_frozen = 0, True


class Trials:
    """Await `run` for each. A player's failure is not raised, but left in the outcome's `fault`.

    They may overlap, but they launch, start and seek one at a time, so that none times another's work.
    """

    def __init__(self, open_page: PageOpener | None) -> None:
        self._turns = asyncio.Lock()
        self._players: dict[str, Callable[[], AbstractAsyncContextManager[Player]]] = {
            "vlc": partial(vlc, position_shown_s),
            "mpv": mpv,
            "ffmpeg": ffmpeg,
            "chromium": partial(chromium, open_page=open_page),
            OUR_PAGE: partial(chromium, is_on_our_page=True, open_page=open_page),
        }

    async def run(self, case: Case, program: str, url: str, original: Path) -> Outcome:
        outcome = Outcome()
        async with AsyncExitStack() as stack:
            await self._turns.acquire()
            turn = stack.enter_context(ExitStack())
            turn.callback(self._turns.release)
            try:
                player = (
                    None if case.is_download else await stack.enter_async_context(self._players[program]())
                )
                # One that is kept waiting does no work, and need not hold up the rest.
                stack.callback(asyncio.get_running_loop().call_later(_LONGEST_TURN_S, turn.close).cancel)
                if player is None:
                    outcome.start_s, is_right = await download(program, url, original)
                    outcome.fault = None if is_right else "wrong bytes"
                    return outcome
                outcome.start_s = await player.start(url)
                if case.seek_to_s is not None:
                    await asyncio.sleep(_BEFORE_SEEK_S)
                    outcome.seek_s = await player.seek(case.seek_to_s)
                turn.close()
                await _play_on(player, case, outcome)
            except TimeoutError:
                outcome.fault = "cut off"
        return outcome


async def _play_on(player: Player, case: Case, outcome: Outcome) -> None:
    if case.speed != 1:
        await player.set_speed(case.speed)
    await asyncio.sleep(_LOOK_EVERY_S)
    from_s = await player.position_s()
    if abs(from_s - (case.seek_to_s or 0)) > _LANDS_WITHIN_S:
        outcome.fault = f"played from {from_s:.0f} s"
    # The last picture stands while the player winds up.
    play_s = min(case.play_s, case.length_s - from_s - _BEHIND_S)
    lag, until_s = Lag(now(), from_s, case.speed), now() + play_s / case.speed
    while now() < until_s:
        await asyncio.sleep(_LOOK_EVERY_S)
        position_s = await player.position_s()
        lag.note(now(), position_s)
    outcome.rebuffers = max(lag.rebuffers, await player.stalls())
    if case.play_s >= case.length_s:
        await asyncio.sleep(_ENDS_WITHIN_S)
        if not await player.has_ended():
            outcome.fault = "did not end"
