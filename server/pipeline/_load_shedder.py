"""Trades gain for punctuality while the server is short of CPU.

Each rider costs a search, a read and a hash, and the last riders of a large packet are not needed for
minutes. When many viewers start together, such work for later would make the packets that are due now late.
So the further the planner lags, the fewer riders a packet takes. A full link makes packets late too, but the
planner then rests between them, and lag counts only since its last rest.

Lag that lasts also shortens the *reach*: how far into a stream riders are looked for. Near riders spare the
packets that are about to fall due, and so end the overload. Far ones would pay only after minutes.
"""

import math
import sys

# A lag of this much would allow one rider, and half as much two. So 50 ms leaves ten.
_RIDER_BUDGET_S = 0.5
# Emptier packets than this cost more CPU for each symbol, not less.
_FEWEST_RIDERS = 4
# More than the pipeline's shortest sleep, which is no sign of a busy server.
_USUAL_LAG_S = 0.02
# The riders of a small packet come from no further ahead than this.
_NEAR_S = 15.0
# In symbols. The reach halves for so much time spent lagging, and doubles for so much of any other.
_LEAST_REACH, _MOST_REACH = 1400, 1 << 20
_HALVES_IN_S, _DOUBLES_IN_S = 0.2, 3600.0


class LoadShedder:
    """Call `on_batch` before planning each batch of packets, and `rest` when there was none to plan."""

    def __init__(self) -> None:
        self.most_riders = sys.maxsize
        self.index_up_to_s = math.inf
        """Who holds the chunks that are needed after this time can be worked out later."""
        self.reach: float = _MOST_REACH
        self._working_since_s = self._batch_at_s = math.inf

    @property
    def is_far_behind(self) -> bool:
        return self.most_riders == _FEWEST_RIDERS

    def on_batch(self, due_s: float, now_s: float) -> None:
        self._working_since_s = min(self._working_since_s, now_s)
        elapsed_s, self._batch_at_s = max(0, now_s - self._batch_at_s), now_s
        if (lag_s := now_s - max(due_s, self._working_since_s)) > _USUAL_LAG_S:
            self.most_riders = max(_FEWEST_RIDERS, int(_RIDER_BUDGET_S / lag_s))
            self.index_up_to_s = now_s + _NEAR_S
            # One long pause of the process is no overload.
            self.reach = max(self.reach / 2 ** (min(elapsed_s, _USUAL_LAG_S) / _HALVES_IN_S), _LEAST_REACH)
        else:
            self.reach = min(self.reach * 2 ** min(elapsed_s / _DOUBLES_IN_S, 10), _MOST_REACH)
            self.most_riders, self.index_up_to_s = sys.maxsize, math.inf

    def rest(self) -> None:
        self._working_since_s = math.inf
