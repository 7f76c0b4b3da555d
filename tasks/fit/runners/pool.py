"""Workers that are local processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from queue import SimpleQueue
from typing import Any, TypeVar

from ....errors import FitError
from .workers import Workers

T = TypeVar("T")


class Pool(Workers):
    """Local worker processes.

    Each has its own executor, because an executor fails all its work when one of its processes dies.
    """

    def __init__(self, count: int) -> None:
        self.width = count
        self.description = f"on {count} local {'processes' if count > 1 else 'process'}"
        self._context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        self._lifeline, self._holding = self._context.Pipe(duplex=False)
        self._executors: list[ProcessPoolExecutor] = []
        self._idle: SimpleQueue[ProcessPoolExecutor] = SimpleQueue()
        for _ in range(count):
            self._idle.put(self._executor())

    def _executor(self) -> ProcessPoolExecutor:
        executor = ProcessPoolExecutor(1, self._context, initializer=_follow_parent, initargs=(self._lifeline,))
        self._executors.append(executor)
        return executor

    def call(self, work: Callable[[], T]) -> T:
        executor = self._idle.get()
        try:
            return executor.submit(work).result()
        except BrokenProcessPool:
            executor = executor if self._holding.closed else self._executor()
            raise FitError(
                "its worker process died, perhaps for lack of memory. Run again with fewer --workers."
            ) from None
        finally:
            self._idle.put(executor)

    def close(self) -> None:
        self._holding.close()
        for executor in self._executors:
            executor.shutdown(cancel_futures=True)


def _follow_parent(lifeline: Any) -> None:
    """End this worker when the parent lets go of the pipe, as it also does when it is killed."""

    def wait() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
