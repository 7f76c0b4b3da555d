"""Run pieces of compiled work on threads, which Ctrl-C stops. Compiled code releases the GIL."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from ...machine import cores

T = TypeVar("T")
_thread = threading.local()  # `stops`: the signals of the calls of `on_threads` that this thread works for


def on_threads(piece: Callable[[int], T], count: int, width: int | None = None) -> list[T]:
    """Run `piece(0)`, `piece(1)`, ... on `width` threads, by default one a core.

    After an error or an interrupt this returns at once, and the other pieces end at their next `checkpoint`.
    """
    stop = threading.Event()
    stops = (*getattr(_thread, "stops", ()), stop)

    def run(number: int) -> T:
        _thread.stops = stops
        checkpoint()
        return piece(number)

    pool = ThreadPoolExecutor(max(min(count, width or cores()), 1))
    try:
        return list(pool.map(run, range(count)))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def until(stop: threading.Event) -> Iterator[None]:
    """What this thread does meanwhile ends at its next `checkpoint` once `stop` is set."""
    before = getattr(_thread, "stops", ())
    _thread.stops = (*before, stop)
    try:
        yield
    finally:
        _thread.stops = before


def checkpoint() -> None:
    """Raise `CancelledError` if the work that this thread is doing has been stopped."""
    if any(stop.is_set() for stop in getattr(_thread, "stops", ())):
        raise CancelledError
