"""A formula's right side on the analysed rows: fixed columns, splines, group terms and the offset."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....errors import InputError
from ...families import Family, Outcome
from ...formulas.expressions import SPLINES, Expression
from ...formulas.limits import MOST_COEFFICIENTS, check_cells, check_width
from ...formulas.model_matrix import INTERCEPT, ModelMatrix, full_rank_root, model_matrix, numeric_values
from ...formulas.parsing import Formula
from ...formulas.splines import Spline
from ...priors.distributions import normal
from ...priors.parameters import Scalar
from ...problem import Inputs
from .groupings import Grouping, build_grouping

PRIOR_WIDTH = 2.5
# Where an empty cell can push a coefficient out without end, the prior of a 0/1 column is at most this wide.
INDICATOR_PRIOR_WIDTH = 5.0
_ORDINARY_SPREAD = 2.0  # a standard deviation, in median absolute deviations; a normal's is 1.48


@dataclass(frozen=True)
class GroupColumns:
    grouping: Grouping
    matrix: ModelMatrix
    correlated: bool


@dataclass(frozen=True)
class Columns:
    """The predictor's data for some rows, each part (rows, its columns)."""

    fixed: np.ndarray  # the formula's columns, then each spline's free ones
    shrunk: list[np.ndarray]  # for each spline
    grouped: list[np.ndarray]  # for each group term
    offset: np.ndarray  # (rows,)

    def parts(self) -> list[np.ndarray]:
        return [self.fixed, *self.shrunk, *self.grouped, self.offset[:, None]]

    def take(self, rows: np.ndarray) -> "Columns":
        if np.array_equal(rows, np.arange(len(self.offset))):
            return self  # the matrix may be a large part of the memory
        shrunk, grouped = [part[rows] for part in self.shrunk], [part[rows] for part in self.grouped]
        return Columns(self.fixed[rows], shrunk, grouped, self.offset[rows])

    def mean(self, shares: np.ndarray) -> "Columns":
        """One row, of weighted means."""
        row = shares[None]
        shrunk, grouped = [row @ part for part in self.shrunk], [row @ part for part in self.grouped]
        return Columns(row @ self.fixed, shrunk, grouped, row @ self.offset)


@dataclass(frozen=True)
class Predictor:
    matrix: ModelMatrix
    skip: int  # 1 where the family has no intercept: it is built, so that factors lose a level, and left out
    splines: list[Spline]
    groups: list[GroupColumns]
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...] = ()

    @classmethod
    def of(
        cls, formula: Formula, offsets: tuple[Expression, ...], family: Family, inputs: Inputs, weighted: bool
    ) -> "Predictor":
        frame = inputs.frame
        weights = inputs.weights if weighted else np.ones(len(frame))
        matrix = model_matrix(formula.fixed, frame, weights)
        if (formula.splines or not family.intercept) and INTERCEPT not in matrix.names[:1]:
            owner = "a spline" if formula.splines else f"the {family.name} family"
            raise InputError(f"{owner} takes care of the intercept by itself. Remove '0 +' or '- 1' from the formula.")
        if formula.splines:
            width = len(matrix.names) + sum(term.bases - 1 for term in formula.splines)
            check_width([["all"]], {"all": width}, {})
            check_cells(len(frame), width)
        splines = [Spline.of(term, frame, weights) for term in formula.splines]
        groups = [
            GroupColumns(
                build_grouping(term, inputs, frame, weighted), model_matrix(term.terms, frame, weights), term.correlated
            )
            for term in formula.groups
        ]
        return cls(matrix, int(not family.intercept), splines, groups, offsets, formula.strata)

    @property
    def names(self) -> list[str]:
        """The names of the fixed columns."""
        free = [name for spline in self.splines for name in spline.names[: spline.free.shape[1]]]
        return [*self.matrix.names[self.skip :], *free]

    @property
    def expressions(self) -> list[Expression]:
        """All that a prediction depends on."""
        matrices = [self.matrix, *(group.matrix for group in self.groups)]
        factors = [factor for matrix in matrices for factor in matrix.factors.values()]
        return [*factors, *(spline.term.x for spline in self.splines), *self.offsets, *self.strata]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that a prediction depends on."""
        return list(dict.fromkeys(column for expression in self.expressions for column in expression.columns))

    def columns(self, frame: pd.DataFrame, *, original: bool = False) -> Columns:
        """The columns for `frame`; `original` says that it is the frame that the predictor was built from."""
        fixed, *grouped = (
            m.values if original else m.at(frame) for m in [self.matrix, *(g.matrix for g in self.groups)]
        )
        splines = [spline.at(frame) for spline in self.splines]
        fixed = np.hstack([fixed[:, self.skip :], *(free for free, _ in splines)]) if splines else fixed[:, self.skip :]
        return Columns(fixed, [shrunk for _, shrunk in splines], grouped, total_offset(self.offsets, frame))

    def coefficients(
        self, x: np.ndarray, weights: np.ndarray, outcome: Outcome, unbounded: bool
    ) -> tuple[list[Scalar], np.ndarray]:
        """Make every linear predictor's coefficients, with default priors, and a rough covariance root of one set.

        A slope's prior is scaled by the part of its column that the other columns do not explain. Scaling by the
        whole column would shrink a polynomial, or an interaction with a variable far from zero, such as a year. Where
        outliers make up a column's spread, that of its other values counts, for the intercept's prior too.
        """
        names = self.names
        if not names:
            return [], np.empty((0, 0))
        if (count := len(names) * len(outcome.predictors)) > MOST_COEFFICIENTS:
            raise InputError(
                f"the model has {count:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. Merge categories of the "
                "response, or use fewer terms."
            )
        checked = np.hstack([np.ones((len(x), 1)), x]) if self.skip else x
        root = full_rank_root(checked, weights, [INTERCEPT, *names] if self.skip else names)
        inverse = np.linalg.inv(root)[self.skip :, self.skip :]
        means = weights @ x / weights.sum()
        unexplained = np.linalg.norm(inverse, axis=1)
        drags, stretches = np.array([_outlying(column) for column in x.T]).T
        widths = PRIOR_WIDTH * unexplained * stretches
        with_intercept = bool(self.skip) or names[0] == INTERCEPT
        if unbounded:
            indicator = np.array([_is_indicator(column) for column in x.T])
            inflation = unexplained * np.sqrt(np.abs(means * (1 - means * with_intercept)))
            widths = np.where(indicator, np.minimum(widths, INDICATOR_PRIOR_WIDTH * inflation), widths)
        # One column of a spline means nothing alone, so it is no coefficient to read as an odds ratio.
        bases = {j for t in self.matrix.terms if any(f.function in SPLINES for f in t.factors) for j in t.columns}
        plain = set(range(len(self.matrix.names))) - bases
        kinds = ["coefficient" if j + self.skip in plain else "spline" for j in range(len(names))]
        scalars = []
        for prefix, location in zip(outcome.predictors, outcome.location, strict=True):
            # Without an intercept, the coefficients must reach the response's level as well as its spread.
            scale = outcome.scale if with_intercept else float(np.hypot(outcome.scale, location))
            for j, (name, kind) in enumerate(zip(names, kinds, strict=True)):
                if name == INTERCEPT and j == 0:
                    shift = {prefix + other: float(mean) for other, mean in zip(names[1:], means[1:], strict=True)}
                    prior = normal(location, np.hypot(PRIOR_WIDTH, np.linalg.norm(drags * widths)) * scale)
                    prior, flat = outcome.intercept_prior or prior, outcome.intercept_prior is not None
                    scalars.append(Scalar(prefix + name, kind, prior, location, prior_shift=shift, flat_in_mean=flat))
                else:
                    scalars.append(Scalar(prefix + name, kind, normal(0, widths[j] * scale), 0.0))
        return scalars, inverse * outcome.scale / np.sqrt(weights.sum())


def _outlying(column: np.ndarray) -> tuple[float, float]:
    """How far outliers drag a column's mean, and by what factor they stretch its spread; 0 and 1 without any."""
    if _is_indicator(column) or (spread := column.std()) == 0:
        return 0.0, 1.0
    away = np.abs(column - (middle := np.median(column)))
    stretch = spread / (_ORDINARY_SPREAD * np.median(away[away > 0]))
    return (abs(column.mean() - middle) * (1 - 1 / stretch), stretch) if stretch > 1 else (0.0, 1.0)


def _is_indicator(column: np.ndarray) -> bool:
    return all(((part == 0) | (part == 1)).all() for part in (column[:100], column))


def total_offset(offsets: tuple[Expression, ...], frame: pd.DataFrame) -> np.ndarray:
    return sum((numeric_values(offset, frame) for offset in offsets), np.zeros(len(frame)))


def merge_rows(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Find rows that agree in all `parts`, each (rows, any). Returns one of each kind, and every row's kind.

    Rows are told apart by a hash, and the result is then checked, so a collision only forgoes the merging.
    """
    columns = [column for part in parts for column in part.T]
    key = np.zeros(len(parts[0]), dtype=np.uint64)
    for column in columns:
        key = (key ^ np.add(column, 0.0, dtype=float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    kind, distinct = pd.factorize(key, sort=True)
    first = np.empty(len(distinct), dtype=np.intp)
    first[kind] = np.arange(len(kind))
    if len(first) == len(kind) or not all(np.array_equal(column[first][kind], column) for column in columns):
        return np.arange(len(kind)), np.arange(len(kind))
    return first, kind
