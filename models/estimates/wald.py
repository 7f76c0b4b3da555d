"""Design-based Wald tests, referred to Hotelling's F. NumPy only."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

_SINGULAR = 1e-11  # an eigenvalue of a correlation matrix


@dataclass(frozen=True)
class Hypothesis:
    """That the true value of `estimate` is zero. Without an estimate, `note` says why there is no test."""

    term: str
    kind: str
    variables: tuple[str, ...]
    estimate: np.ndarray | None = None
    covariance: np.ndarray | None = None
    note: str | None = None


def hotelling(wald: float, count: int, df: float) -> tuple[float, float]:
    """The denominator's degrees of freedom and the p-value, for a Wald statistic of `count` restrictions.

    A covariance that is estimated on few degrees of freedom has too small a least eigenvalue, which plain W / q on
    (q, df) ignores.
    """
    left = df - count + 1
    return left, float(fdtrc(count, left, wald * left / (df * count)))


def why_no_test(covariance: np.ndarray, df: float) -> str | None:
    count, spread = len(covariance), np.sqrt(np.diag(covariance))
    if count > df:
        return (
            f"Too few degrees of freedom: the design has {df:g}, and this test needs {count}. Merge levels, or pool "
            "more data."
        )
    if not (spread > 0).any():
        return "The design has no sampling error here, so there is nothing to test."
    if not (spread > 0).all() or not np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] > _SINGULAR:
        return "The design-based covariance is singular, as when a level has one row or lies in one PSU. Merge levels."
    return None


def wald_statistic(estimate: np.ndarray, covariance: np.ndarray) -> float:
    spread = np.sqrt(np.diag(covariance))
    return float(estimate / spread @ np.linalg.solve(covariance / np.outer(spread, spread), estimate / spread))


def tested(hypotheses: Sequence[Hypothesis], df: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and details: each test's variables, and what pooling over imputations needs."""
    rows, parts = [], {}
    for one in hypotheses:
        row: dict[str, Any] = {"term": one.term, "kind": one.kind, "note": one.note}
        if one.estimate is not None and one.covariance is not None:
            row["df_num"] = len(one.estimate)
            finite = np.isfinite(one.estimate).all() and np.isfinite(one.covariance).all()
            if reason := why_no_test(one.covariance, df) if finite else "The statistic is not finite.":
                row["note"] = reason
            else:
                row["wald"] = wald_statistic(one.estimate, one.covariance)
                row["df_den"], row["p_value"] = hotelling(row["wald"], len(one.estimate), df)
                parts[one.term] = {"estimate": one.estimate.tolist(), "covariance": one.covariance.tolist()}
        rows.append(row)
    table = pd.DataFrame(rows, columns=["term", "kind", "wald", "df_num", "df_den", "p_value", "note"])
    return table, {"terms": {one.term: list(one.variables) for one in hypotheses}, "wald": parts}
