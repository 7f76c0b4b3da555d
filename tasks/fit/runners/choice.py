"""The operator's choice of runner."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from ....errors import InputError
from ....machine import cores
from .cluster import Cluster
from .pool import Pool
from .workers import Workers

RunnerKind = Literal["auto", "serial", "process", "dask"]

# A new process takes seconds to import JAX and compile, so it must have several pieces to work on.
_PIECES_PER_PROCESS = 4


@dataclass(frozen=True)
class Runner:
    """The operator's choice of where work runs."""

    kind: RunnerKind = "auto"
    workers: int | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        if self.kind == "dask" and not self.address:
            raise InputError("--runner dask needs the scheduler's address, such as --address tcp://127.0.0.1:8786.")
        if self.address and self.kind != "dask":
            raise InputError("--address names a Dask scheduler. Add --runner dask, or leave the address out.")
        if self.workers and self.kind in ("serial", "dask"):
            raise InputError(f"--workers sizes the local process pool, which --runner {self.kind} does not use.")

    @contextmanager
    def start(
        self, pieces: int, threads_each: int = 1, *, modules: Sequence[str] = (), stoppable: bool = False
    ) -> Iterator[Workers]:
        """Start workers for `pieces` pieces of work, each of which keeps `threads_each` cores busy.

        `modules` are the user's own, which the work needs. `stoppable` work never runs in this process.
        """
        workers = self._choose(pieces, threads_each, modules)
        if stoppable and pieces and type(workers) is Workers:
            workers = Pool(1)
        try:
            yield workers
        finally:
            workers.close()

    def _choose(self, pieces: int, threads_each: int, modules: Sequence[str]) -> Workers:
        if self.kind == "serial" or not pieces:
            return Workers()
        if self.address:
            return Cluster(self.address, modules)
        room = cores() // threads_each
        if self.kind == "process" or self.workers:
            return Pool(min(self.workers or max(room, 2), pieces))
        count = min(room, pieces // _PIECES_PER_PROCESS)
        return Pool(count) if count > 1 else Workers()
