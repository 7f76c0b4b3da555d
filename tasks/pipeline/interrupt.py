"""Make Ctrl-C end the command promptly, even while native code holds the main thread or keeps others running."""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

GRACE_SECONDS = 2.0  # for the usual clearing up, after which the exit is as safe as kill -9


@contextmanager
def prompt_interrupt() -> Iterator[None]:
    """Python runs a signal's handler only between instructions, but writes its number to a socket at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listening, written = socket.socketpair()
    written.setblocking(False)

    def watch() -> None:
        with listening:
            while numbers := listening.recv(64):
                if signal.SIGINT in numbers:
                    time.sleep(GRACE_SECONDS)
                    os._exit(130)

    before = signal.set_wakeup_fd(written.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        written.close()
