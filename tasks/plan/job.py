"""A job: all that a worker needs for one fit, and the digest by which its result is kept."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from ...data.design.variance import Linearised, Replicated
from ...findings import Finding
from ...models.estimates.wald import Hypothesis
from ...models.problem import Inputs, Problem
from ...provenance import code_digest
from ...results import RowCounts, subgroup_name
from ...study import Sampler


@dataclass(frozen=True)
class FitJob:
    """All that a worker needs for one fit."""

    inputs: Inputs
    levels: dict[str, str]  # of its subgroup
    problem: Problem
    variance_method: str
    sampler: Sampler
    level: float
    rows: RowCounts
    warnings: tuple[Finding, ...]
    padded_rows: int = 0
    imputation: tuple[int, int] | None = None  # which, from 1, and of how many
    hypotheses: Sequence[Hypothesis] = ()  # about all of the analysis's subgroups
    may_fail: bool = False  # for a subgroup that is small beside the others, which then gets null rows
    earlier: np.ndarray | None = None  # (steps, rows) the weights before each weighting step, over the final ones

    @property
    def analysis(self) -> str:
        return self.inputs.analysis.name

    @property
    def variance(self) -> Linearised | Replicated:
        assert isinstance(self.inputs.variance, Linearised | Replicated)
        return self.inputs.variance

    def offers(self) -> list[dict[str, str]]:
        """The levels of each subgroup that it gives estimates for."""
        return [self.levels]

    @property
    def subgroup(self) -> str | None:
        return subgroup_name(self.levels)

    @property
    def by_leverage(self) -> bool:
        """Whether the draws are widened for the leverage of PSUs."""
        analysis = self.inputs.analysis
        automatic = analysis.small_sample == "auto" and analysis.adjust != "algorithm-1"
        return (automatic or analysis.small_sample == "leverage") and self.problem.has_leverage

    @property
    def own_seed(self) -> int:
        """The seed of this fit's chains.

        If all fits used the run's seed, their draws would be correlated by accident.
        """
        keys = {"formula", "family", "link", "method", "domain", "priors", "weight", "offset", "quantile"}
        model = json.dumps([self.sampler.seed, self.subgroup, self.inputs.analysis.model_dump(include=keys)])
        return int.from_bytes(hashlib.sha256(model.encode()).digest()[:7])

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything that the result depends on."""
        frame = self.inputs.frame
        settings = (self.inputs.analysis, self.subgroup, self.sampler, self.level, self.rows, self.warnings)
        columns = [(name, str(dtype), list(getattr(dtype, "categories", ()))) for name, dtype in frame.dtypes.items()]
        shapes = (self.padded_rows, getattr(self.problem, "widest", 0))
        rest = (self.variance_method, shapes, self.problem.about.code, columns, source_digest())
        rest += (
            dict(self.inputs.levels),
            self.may_fail,
            self.inputs.may_be_opt_in,
            self.hypotheses,
            self.problem.outline(),
        )
        rest += tuple(
            (name, value, zlib.crc32(own.shared.tobytes())) for name, (value, own) in self.inputs.common.items()
        )
        digest = hashlib.sha256(repr((settings, rest)).encode())
        rows = [_content(frame.loc[:, name]) for name in frame.columns]
        rows += [] if self.earlier is None else [self.earlier]
        for array in _arrays((*rows, self.inputs.survey_weights, self.variance)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def _arrays(value: Any) -> Iterator[np.ndarray]:
    """All the numbers in a record."""
    if issparse(value):
        yield from (value.data, value.indices, value.indptr)
    elif hasattr(value, "digest"):  # a large part that all fits share
        yield np.asarray(value.digest)
    elif is_dataclass(value) or isinstance(value, tuple):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from _arrays(part)
    else:
        yield np.asarray(value)


def _content(column: pd.Series) -> np.ndarray:
    codes, levels = pd.factorize(column)
    named = np.asarray(levels)
    named = named if named.dtype.kind in "biuf" else np.frombuffer(repr(named.tolist()).encode(), np.uint8)
    return np.concatenate([codes.view(np.uint8), np.ascontiguousarray(named).view(np.uint8)])


def source_digest() -> str:
    """A digest of all the code that a fit depends on."""
    return code_digest("", "jax", "jaxlib", "blackjax", "numpy", "scipy", "formulaic")
