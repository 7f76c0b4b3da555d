"""Threads of this process, for `svybayes.fit`, which may be called where no process can be started."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event
from typing import TypeVar

from ....machine import cores
from ....models.numerics.threads import until
from ..one_fit import one_blas_thread
from .workers import Workers

T = TypeVar("T")


class Threads(Workers):
    def __init__(self, width: int) -> None:
        self.width, self._stop = width, Event()

    def call(self, work: Callable[[], T]) -> T:
        with until(self._stop):
            return work()

    def close(self) -> None:
        self._stop.set()


@contextmanager
def threads(pieces: int, threads_each: int) -> Iterator[Workers]:
    """One more piece runs than fills the cores, so that its Python work overlaps the others' sampling."""
    workers = Threads(min(max(cores() // threads_each, 1) + 1, max(pieces, 1)))
    try:
        with one_blas_thread():
            yield workers
    finally:
        workers.close()
