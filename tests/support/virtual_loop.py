"""An event loop whose clock jumps to the next thing that happens, and whose threads take no time."""

import asyncio
import heapq
import math
import selectors
from itertools import count

TICK_S = 0.001


class _Clock(selectors.SelectSelector):
    """Where a real loop would sleep, it moves the time on and runs the network's events."""

    def __init__(self):
        super().__init__()
        self.now_s, self.events = 0.0, []

    def select(self, timeout=None):
        events = self.events
        if timeout != 0:
            next_event_s = max(events[0][0], self.now_s + TICK_S) if events else math.inf
            self.now_s = min(self.now_s + (math.inf if timeout is None else timeout), next_event_s)
            assert self.now_s < math.inf, "nothing will ever happen"
        while events and events[0][0] <= self.now_s:
            _, _, action, arguments = heapq.heappop(events)
            action(*arguments, self.now_s)
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.clock, self._tickets = _Clock(), count()
        self.thread_delay_s = lambda job: 0
        """How long a job for a thread waits before it is done."""
        super().__init__(self.clock)

    def time(self):
        return self.clock.now_s

    def at(self, time_s, action, *arguments):
        """Quicker than `call_at`. The action is also given the time."""
        heapq.heappush(self.clock.events, (time_s, next(self._tickets), action, arguments))

    def run_in_executor(self, executor, job, *arguments):
        future = self.create_future()

        def work(_=None):
            try:
                result = job(*arguments)
            except Exception as error:
                future.cancelled() or future.set_exception(error)
            else:
                future.cancelled() or future.set_result(result)

        if delay_s := self.thread_delay_s(job):
            self.at(self.time() + delay_s, work)
        else:
            work()
        return future
