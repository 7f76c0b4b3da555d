"""What to test in a regression: each term, each variable that has several, and each spline's bend."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ....errors import InputError
from ....findings import note
from ...adjustment.leverage import Leverage, group_leverage
from ...estimates.wald import Hypothesis
from ...formulas.expressions import SPLINES
from ...formulas.model_matrix import TermColumns
from ...problem import DesignVariance
from ..data import RegressionData
from ..predictors.predictor import Predictor
from .point import Point

_PROBED_ROWS = 2_000
_FREE = 0.5  # a shrunk coefficient is tested if the penalty determines less of it than this


@dataclass(frozen=True)
class _Restriction:
    term: str
    kind: str
    variables: tuple[str, ...]
    places: list[int]  # among the first linear predictor's fixed columns
    rows: np.ndarray | None = None  # combinations of those; None for each by itself
    splines: tuple[int, ...] = ()  # whose shrunk coefficients count too


def term_hypotheses(
    regression: RegressionData, point: Point, leverage: Leverage | None, variance: DesignVariance
) -> list[Hypothesis]:
    """The hypotheses about a regression's terms. A term is tested in all linear predictors at once."""
    means, frame, columns = regression.model, regression.frame, regression.columns
    blocks, count = means.blocks(columns), len(means.outcome.predictors)
    sources = [term.source for term in means.terms if term.kind == "spline"]
    bases = [factor for factor in means.predictor.matrix.factors.values() if factor.function in (*SPLINES, "poly")]
    found, curved = [], {column for factor in bases for column in factor.columns}
    for one in _restrictions(means.predictor, frame):
        places = [place.start + j for _, place, _ in blocks[:count] for j in one.places]
        for source, (_, place, _) in zip(sources, blocks[count:], strict=True):
            if source in one.splines:
                # Directions that the penalty all but removes would add degrees of freedom and no evidence (Wood 2013).
                free = max(int((point.prior_share[place] < _FREE).sum()), int(not one.places))
                places += range(place.start, place.start + free)
        rows = np.eye(len(places)) if one.rows is None else np.kron(np.eye(count), one.rows)
        estimate, covariance, about = point.of_combinations(np.array(places), rows)
        moved, about = about is not None, note("test-of-spline") if one.splines else about
        # Each axis of a curve's basis is local, so its leverage says little of the curve's test as a whole.
        uneven = leverage.of_test(np.array(places)) if leverage and curved.isdisjoint(one.variables) else None
        if uneven and len(one.places) > 1 and np.isin(own := columns.fixed[:, one.places], (0, 1)).all():
            level = (own @ np.arange(1, len(one.places) + 1)).astype(int)[regression.merged_row]
            if own.sum(axis=1).max() == 1:  # The axes of a category's levels are mixed with its base level's.
                inflation, df = group_leverage(level, regression.weights, variance.unit, variance.df)
                uneven = max(uneven[0], inflation), min(uneven[1], df)
        found.append(
            Hypothesis(one.term, one.kind, one.variables, estimate, covariance, about, leverage=uneven, posterior=moved)
        )
    lost = [term for term in means.predictor.matrix.terms if not term.columns]
    return found + [Hypothesis(t.name, "term", t.variables, note=note("test-without-columns")) for t in lost]


def _restrictions(predictor: Predictor, frame: pd.DataFrame) -> list[_Restriction]:
    terms, bends = [], []
    for term in (term for term in predictor.matrix.terms if term.factors and term.columns):
        places = [j - predictor.skip for j in term.columns]
        constant, straight = _shapes(predictor, term, frame)
        terms.append(_Restriction(term.name, "term", term.variables, places, constant))
        if straight is not None:
            bends.append(_Restriction(f"nonlinear({term.name})", "nonlinear", term.variables, places, straight))
    start = len(predictor.matrix.names) - predictor.skip
    for source, spline in enumerate(predictor.splines):
        name, variables = spline.term.name, spline.term.x.columns
        places = list(range(start, start + spline.free.shape[1]))
        start += len(places)
        terms.append(_Restriction(name, "term", variables, places, splines=(source,)))
        if places:  # the first of its free columns is the straight line
            bends.append(_Restriction(f"nonlinear({name})", "nonlinear", variables, places[1:], splines=(source,)))
    whole = []
    for variable in dict.fromkeys(name for one in terms for name in one.variables):
        own = [one for one in terms if variable in one.variables]
        if len(own) > 1 and all(one.rows is None for one in own):
            places, splines = [j for one in own for j in one.places], tuple(s for one in own for s in one.splines)
            whole.append(_Restriction(f"all({variable})", "variable", (variable,), places, splines=splines))
    return [*terms, *whole, *bends]


def _shapes(predictor: Predictor, term: TermColumns, frame: pd.DataFrame) -> tuple[np.ndarray | None, ...]:
    """For a spline or polynomial, the combinations of its coefficients that are zero if it is flat, and if straight.

    The first is None where that is every coefficient, and the second where there is no such test.
    """
    if len(term.factors) > 1 or term.factors[0].function not in (*SPLINES, "poly") or len(term.columns) < 2:
        return None, None
    try:
        x = term.factors[0].arguments()[0][0].evaluate(frame).to_numpy(dtype=float)
    except InputError:  # of another transform, as in bs(scale(x), df=4)
        return None, None
    distinct = np.unique(x, return_index=True)[1]
    rows = distinct[np.unique(np.linspace(0, len(distinct) - 1, _PROBED_ROWS).astype(int))]
    basis = predictor.matrix.values[rows][:, term.columns]
    sizes = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)

    def departures(degree: int) -> np.ndarray:
        line = np.linalg.qr(np.vander((x[rows] - x[rows].mean()) / x[rows].std(), degree + 1))[0]
        _, lengths, axes = np.linalg.svd((basis - line @ (line.T @ basis)) / sizes, full_matrices=False)
        inside = axes[lengths < 1e-9]
        return (null_space(inside).T if len(inside) else np.eye(len(sizes))) * sizes / sizes.max()

    flat, straight = departures(0), departures(1)
    return (None if len(flat) == len(sizes) else flat), (straight if 0 < len(straight) < len(flat) else None)
