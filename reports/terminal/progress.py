"""Show that a long fit is going on, to a person who is waiting for it."""

import sys
import threading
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

    def show() -> None:
        if over.wait(QUIET_SECONDS):
            return
        from tqdm import tqdm

        layout = "Fitting: {n} of {total} done |{bar:20}| {elapsed}" if total > 1 else "Fitting: {elapsed}"
        with tqdm(total=total, bar_format=layout, leave=False) as bar:
            bar.start_t -= QUIET_SECONDS
            while not over.is_set():
                bar.n = len(finished)
                bar.refresh()
                over.wait(0.5)

    thread = threading.Thread(target=show, daemon=True)
    if is_watched() if shown is None else shown:
        thread.start()
    try:
        yield lambda: finished.append(None)
    finally:
        over.set()
        if thread.is_alive():
            thread.join()
