"""Run the imputation model's chains on the runners, and keep each one as soon as it ends."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, fields
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from ...machine import cache_dir, only_ours
from ...models.imputation.build import build_model
from ...models.imputation.chain import Chain, run_chain
from ...models.imputation.model import ImputationModel, Source
from ...models.numerics.compilation import keep_compiled_code
from ...reports.words.phrases import counted
from ...store.atomic import replacing
from ..fit.one_fit import one_blas_thread
from ..fit.runners import Workers
from ..pipeline.conductor import Conductor
from ..plan.job import source_digest

# The keys of an analysis that the model reads, beside its columns and subgroups.
_MODELLED = {
    "formula",
    "family",
    "link",
    "offset",
    "trials",
    "ties",
    "censored",
    "misclassification",
    "describe",
    "part_of",
}
_CELLS_A_PIECE = 2e6  # rows times variables times sweeps, of the work that is worth as much as one fit


@dataclass(frozen=True)
class Modelled:
    """A table's imputation model, and the digest by which its chains are kept."""

    source: Source

    @cached_property
    def model(self) -> ImputationModel:
        with one_blas_thread():
            return build_model(self.source)

    @cached_property
    def fingerprint(self) -> str:
        source = self.source
        uses = [(use.analysis.model_dump(include=_MODELLED), use.columns, use.subgroups) for use in source.uses]
        uses += [use.analysis.priors for use in source.uses if use.analysis.misclassification]
        kinds = [(name, one.kind) for name, one in source.variables.items()]
        settings = (uses, kinds, source.derive, source.predictors, source.clues, source.conditions, source_digest())
        digest = hashlib.sha256(repr((settings, sorted(source.clustered))).encode())
        digest.update(pd.util.hash_pandas_object(source.frame, index=False).to_numpy().data)  # pyright: ignore
        for array in (*source.clusters, *(a for one in source.variables.values() for a in (one.codes, one.rows))):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


class Request(NamedTuple):
    """What is needed to run one chain."""

    modelled: Modelled
    seed: tuple[int, int]  # the study's, and the chain's number
    length: int  # in imputations
    gap: int
    shifted: tuple[str, ...]

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(repr((self.modelled.fingerprint, *self[1:])).encode()).hexdigest()


@dataclass(frozen=True)
class Chains:
    """Runs chains and caches them.

    `start(n)` gives the workers for n pieces of work, and without a `folder` nothing is cached.
    """

    conductor: Conductor
    start: Callable[[int], AbstractContextManager[Workers]]
    folder: Path | None = None
    force: bool = False

    def run(self, requests: Sequence[Request], after: object) -> list[Chain]:
        """Run the chains that are not cached. `after` is the value of the step before, for Prefect's graph."""
        found = [self._kept(one) for one in requests]
        pending = [one for one, chain in zip(requests, found, strict=True) if chain is None]

        def run(place: int, workers: Workers, _: object) -> Chain:
            if (chain := found[place]) is None:
                one = requests[place]
                chain = workers.call(partial(_run, one.modelled.model, *one[1:]))
                self._keep(one, chain)
            return chain

        cells = sum(len(one.modelled.source.frame) * len(one.modelled.model.imputed) * one.gap * 7 for one in pending)
        with self.start(max(len(pending), min(int(cells / _CELLS_A_PIECE), 4 * len(pending)))) as workers:
            how = f"Imputing in {counted(len(pending), 'chain')} {workers.description}"
            self.conductor.say(how if pending else "The imputations are unchanged, taken from the cache")
            steps = [(f"impute chain {one.seed[1] + 1}", partial(run, k, workers)) for k, one in enumerate(requests)]
            for place, ending in self.conductor.steps(steps, workers.width, after):
                if isinstance(ending, Exception):
                    raise ending
                found[place] = ending
        return [chain for chain in found if chain]

    def _kept(self, request: Request) -> Chain | None:
        if self.folder is None or self.force or not only_ours(path := self.folder / f"{request.fingerprint}.npz"):
            return None
        parts: dict[str, dict[str, np.ndarray]] = {part.name: {} for part in fields(Chain)}
        names = list(request.modelled.source.variables)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                for key in arrays.files:
                    part, number = key.split("-")
                    parts[part][names[int(number)]] = arrays[key]
        except (OSError, BadZipFile, EOFError, KeyError, IndexError, NotImplementedError, ValueError):
            return None
        with suppress(OSError):
            path.touch()  # the cache is pruned by last use
        return Chain(**parts)

    def _keep(self, request: Request, chain: Chain) -> None:
        if self.folder is not None:
            numbers = {name: number for number, name in enumerate(request.modelled.source.variables)}
            arrays = {
                f"{part}-{numbers[name]}": own for part, each in vars(chain).items() for name, own in each.items()
            }
            with replacing(self.folder / f"{request.fingerprint}.npz") as scratch, scratch.open("wb") as file:
                np.savez(file, **arrays)


def _run(model: ImputationModel, seed: tuple[int, int], count: int, gap: int, shifted: tuple[str, ...]) -> Chain:
    keep_compiled_code(cache_dir())
    with one_blas_thread():
        return run_chain(model, seed, count, gap, shifted)
