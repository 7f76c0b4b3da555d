"""Show that a long fit is going on, to a person who is waiting for it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0


def is_watched() -> bool:
    """In a notebook or at a terminal, and not in a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, shown: bool | None = None) -> Iterator[Callable[[], object]]:
    """Gives a function to call, from any thread, as each of `total` fits ends. Quick work shows nothing."""
    finished: list[None] = []
    over = threading.Event()
    start = time.monotonic()

    def show() -> None:
        if over.wait(QUIET_SECONDS):
            return
        line = ""
        while not over.is_set():
            line = _line(len(finished), total, time.monotonic() - start)
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
            over.wait(0.5)
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    if is_watched() if shown is None else shown:
        thread.start()
    try:
        yield lambda: finished.append(None)
    finally:
        over.set()
        if thread.is_alive():
            thread.join()


def _line(done: int, total: int, seconds: float) -> str:
    elapsed = f"{int(seconds) // 60:02}:{int(seconds) % 60:02}"
    if total <= 1:
        return f"Fitting: {elapsed}"
    bar = "#" * (20 * done // total)
    return f"Fitting: {done} of {total} done |{bar:20}| {elapsed}"
