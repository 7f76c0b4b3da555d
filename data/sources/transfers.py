"""Calls to a store that fsspec reaches. They end with an error once the store has been silent for too long."""

import hashlib
import os
import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextvars import ContextVar, copy_context
from typing import IO, Any, TypeVar

from ...errors import InputError

T = TypeVar("T")
BLOCK = 5 * 2**20  # bytes; the smallest part of an upload that S3 takes
_SECONDS = "60"
_heard: ContextVar[list[float]] = ContextVar("heard")  # when the store last answered


def open_store(address: str, options: Mapping[str, Any] | None = None) -> tuple[Any, str]:
    """Return a fresh file system for the address, which caches no listings, and the address's path in it."""
    import fsspec

    files, path = patiently(lambda: fsspec.url_to_fs(address, **{"skip_instance_cache": True, **(options or {})}))
    files.dircache.use_listings_cache = False  # as an option, some file systems would pass it on to their library
    return files, path


def silence_limit() -> float:
    text = os.environ.get("SVYBAYES_STORE_TIMEOUT", "").strip() or _SECONDS
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", text) or not float(text):
        raise InputError(f"SVYBAYES_STORE_TIMEOUT is '{text}'. Use a number of seconds, such as 300.")
    return float(text)


def patiently(work: Callable[[], T]) -> T:
    """Do `work`, and raise TimeoutError if the store is silent for too long.

    The stores' libraries have no common setting for that, so the work runs on a thread that can be abandoned.
    """
    limit, heard, future = silence_limit(), [time.monotonic()], Future[T]()

    def deliver() -> None:
        _heard.set(heard)
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(deliver,), daemon=True)
    thread.start()
    while thread.is_alive():
        if (left := heard[0] + limit - time.monotonic()) <= 0:
            raise TimeoutError(f"it timed out, with no answer for {limit:g} s (SVYBAYES_STORE_TIMEOUT sets that)")
        thread.join(left)
    return future.result()


def pour(source: IO[bytes], target: IO[bytes] | None = None) -> str:
    """Copy `source` into `target`, if there is one, and return its checksum.

    Each block restarts the clock of `patiently`.
    """
    digest = hashlib.sha256()
    while block := source.read(BLOCK):
        digest.update(block)
        if target is not None:
            target.write(block)
        _heard.get([0.0])[0] = time.monotonic()
    return digest.hexdigest()
