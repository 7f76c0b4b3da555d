"""How a pipeline's steps are run and reported. `flows.prefect_tasks` turns each step into a Prefect task."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from ...errors import FitError

T = TypeVar("T")


class OutOfTime(FitError):
    """The run has passed the operator's time limit."""


class Conductor:
    """Runs named steps as plain calls, times them, and passes messages to `echo`."""

    def __init__(self, echo: Callable[[str], None] | None = None) -> None:
        self.echo = echo
        self.seconds: dict[str, float] = {}
        self.flow_run: str | None = None
        self._limit: tuple[float, float] | None = None  # its length, and when it ends

    def limit_time(self, seconds: float | None) -> None:
        """From now on, give up on any step that is not done in time. None lifts the limit."""
        self._limit = (seconds, time.monotonic() + seconds) if seconds else None

    def say(self, message: str) -> None:
        if self.echo:
            self.echo(message)

    def advance(self, share: float) -> None:
        """Note that this share of the whole run is done."""

    def checkpoint(self) -> None:
        """Wait or stop here, if whoever watches the run has paused or cancelled it."""

    def step(self, name: str, work: Callable[..., T], *inputs: Any, transient: tuple[type[Exception], ...] = ()) -> T:
        """Run `work(*inputs)`. Inputs that earlier steps returned tell what it depends on.

        `transient` lists the errors after which it is worth trying again.
        """
        start = time.perf_counter()
        try:
            return self._perform(name, self._in_time(partial(work, *inputs)), inputs, transient)
        finally:
            self.seconds[name] = time.perf_counter() - start

    def steps(
        self, named: Sequence[tuple[str, Callable[..., T]]], width: int = 1, *inputs: Any
    ) -> Iterator[tuple[int, T | Exception]]:
        """Run independent steps, `width` at a time. Yield each one's position and its result or error as it ends."""

        def attempt(position: int) -> tuple[int, T | Exception]:
            name, work = named[position]
            try:
                return position, self._perform(name, self._in_time(partial(work, *inputs)), inputs, ())
            except OutOfTime:
                raise
            except Exception as error:
                return position, error

        if width == 1:
            yield from map(attempt, range(len(named)))
            return
        threads = ThreadPoolExecutor(width)
        try:
            futures = [threads.submit(copy_context().run, attempt, position) for position in range(len(named))]
            for future in as_completed(futures):
                yield future.result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def _in_time(self, work: Callable[[], T]) -> Callable[[], T]:
        """Wrap `work` so that it gives up at the time limit.

        Native code cannot be interrupted, so it runs on a thread that can be left behind.
        """
        if self._limit is None:
            return work
        seconds, end = self._limit

        def deliver(future: Future[T]) -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        def wait() -> T:
            future: Future[T] = Future()
            if time.monotonic() < end:
                thread = threading.Thread(target=copy_context().run, args=(deliver, future), daemon=True)
                thread.start()
                thread.join(max(end - time.monotonic(), 0))
            if not future.done():
                raise OutOfTime(
                    f"The run was stopped at its time limit of {seconds:,g} s, so `latest` has not changed. The next "
                    "run reuses the finished fits. To give it longer, raise --time-limit."
                )
            return future.result()

        return wait

    def _perform(
        self, name: str, work: Callable[[], T], inputs: Sequence[Any], transient: tuple[type[Exception], ...]
    ) -> T:
        return work()
