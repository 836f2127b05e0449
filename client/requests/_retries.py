"""When to ask again for symbols that a stream still lacks after their time. They then come by unicast.

- Packets are numbered, so a site knows when it may have lost one. It then asks soon, and ever less often.
- Otherwise the symbols are merely late, and asking would only add to the server's load. It then asks only
  after a long while in which none of them has come, which covers whatever else can go wrong.
"""

import math

from ...shared import BitSet
from ..cache._masks import Chunk
from ._stream import Stream

# A symbol that is late from the start still gets time for its packet and for one repair.
ROUND_TRIPS_TO_RETRY = 2.5

# How long past its deadline a symbol is asked for again, by the retries so far. The first leaves time for
# repair by datagram, yet falls within the second between a deadline and the player's need.
_DELAYS_S = [*(0.3 * 1.5**retries for retries in range(6)), 2.5]
_WITHOUT_LOSS_S = 5.0


class Retries:
    """For one stream."""

    def __init__(self) -> None:
        self._overdue: dict[Chunk, BitSet] = {}
        self._retries = 0
        self._retry_at_s = self._changed_at_s = math.inf

    def poll(
        self, stream: Stream, due_up_to_s: float, round_trip_s: float, has_lost: bool, now_s: float
    ) -> dict[Chunk, BitSet]:
        """What to ask for again now. All up to the play position `due_up_to_s` should be on its way."""
        left = {chunk: places & stream.awaits(chunk) for chunk, places in self._overdue.items()}
        lacking = {chunk: places for chunk, places in left.items() if places}
        if lacking != self._overdue:
            self._overdue, self._changed_at_s = lacking, now_s
        may_be_lost = has_lost or now_s > self._changed_at_s + _WITHOUT_LOSS_S
        if lacking and not (may_be_lost and now_s >= self._retry_at_s):
            return {}
        self._retries = min(self._retries + 1, len(_DELAYS_S) - 1) if lacking else 0
        # A download may only be waiting for room.
        delay_s = _DELAYS_S[self._retries if stream.needed else -1]
        self._overdue, self._changed_at_s = stream.up_to(due_up_to_s) | lacking, now_s
        self._retry_at_s = now_s + ROUND_TRIPS_TO_RETRY * round_trip_s + delay_s
        return lacking
