"""Threads that an ending process does not wait for: a read from a silent source cannot be broken off."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class DaemonPool(Executor):
    """Like `ThreadPoolExecutor`, but `shutdown` never waits, and always cancels what has not begun."""

    def __init__(self, most_threads: int) -> None:
        self._unstarted, self._idle = threading.Semaphore(most_threads), threading.Semaphore(0)
        self._jobs = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        self._is_shut = False

    def submit(self, job: Callable[P, T], /, *arguments: P.args, **options: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        if self._is_shut:
            future.cancel()
            return future
        self._jobs.put((future, partial(job, *arguments, **options)))
        if not self._idle.acquire(blocking=False) and self._unstarted.acquire(blocking=False):
            threading.Thread(target=self._work, daemon=True).start()
        return future

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = True) -> None:
        self._is_shut = True
        self._jobs.put(None)

    def _work(self) -> None:
        while queued := self._jobs.get():
            self._run(*queued)
            del queued
            self._idle.release()
        self._jobs.put(None)  # For the next thread.

    def _run(self, future: Future[T], job: Callable[[], T]) -> None:
        if self._is_shut:
            future.cancel()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
