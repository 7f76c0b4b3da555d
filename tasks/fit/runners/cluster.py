"""Workers on a Dask cluster."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ....errors import FitError, InputError
from ....redaction import public_url, redacted
from .workers import Workers

T = TypeVar("T")


class Cluster(Workers):
    def __init__(self, address: str, modules: Sequence[str] = ()) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--runner dask needs the dask extra. In the svybayes checkout, run: pip install '.[dask]'"
            ) from None
        self._shown = public_url(address)
        wait = os.environ.get("SVYBAYES_DASK_WAIT") or "60"
        if not wait.isdecimal():
            raise InputError(f"SVYBAYES_DASK_WAIT is '{wait}'. Use a whole number of seconds.")
        try:
            self._client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            reason = f" ({redacted(str(error))})" if address == self._shown else ""
            raise InputError(f"No Dask scheduler answers at {self._shown}{reason}. Check --address.") from None
        warnings.filterwarnings("ignore", "Sending large graph")  # a piece carries its data on purpose
        threads: Any = self._client.nthreads()
        self.width = max(2 * sum(threads.values()), 8)  # a backlog lets an adaptive cluster grow
        self.description = f"on the Dask cluster at {self._shown}, which has {len(threads)} workers now"
        self._patience, self._last_staffed = int(wait), time.monotonic()
        self._modules = [name for name in sys.modules for own in modules if f"{name}.".startswith(f"{own}.")]

    def call(self, work: Callable[[], T]) -> T:
        future: Any = self._client.submit(on_the_same_code(work, self._modules), pure=False)
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(1):
            if self._client.nthreads():
                self._last_staffed = time.monotonic()
            elif time.monotonic() > self._last_staffed + self._patience:
                future.cancel()
                raise FitError(
                    f"the Dask cluster at {self._shown} has had no worker for {self._patience} s. Start one, or set "
                    "SVYBAYES_DASK_WAIT to the seconds that the cluster needs to grow."
                )
        same, result = future.result()
        if not same:
            raise FitError(
                "a Dask worker has other code than this machine. Install the same version of svybayes, of JAX, "
                "NumPy and their like, and of any --allow-module on every worker, and restart them."
            )
        return result

    def close(self) -> None:
        self._client.close()


def on_the_same_code(work: Callable[[], T], modules: Sequence[str] = ()) -> Callable[[], tuple[bool, Any]]:
    """Wrap `work` in a function that first checks that the worker has the same code as this process.

    The wrapper is a closure, which is sent whole, so a worker with another version of svybayes, or none, can still run
    it.
    """
    import cloudpickle

    def code() -> list[Any]:
        from hashlib import sha256
        from importlib import import_module

        files = [getattr(import_module(name), "__file__", None) for name in modules]
        ours = import_module("svybayes.tasks.plan.job").source_digest()
        return [ours, *(sha256(Path(file).read_bytes()).digest() for file in files if file)]

    expected, packed = code(), cloudpickle.dumps(work)

    def piece() -> tuple[bool, Any]:
        try:
            same = code() == expected
        except (ImportError, AttributeError, OSError):
            same = False
        return same, cloudpickle.loads(packed)() if same else None

    return piece
