"""Design-based Wald tests, referred to Hotelling's F."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri

from ...findings import Finding, note, warning
from .rubin import pooled_p_values, pooled_wald

TOO_OFTEN = 0.065  # a chance of rejecting a true hypothesis at the 5% level, above which a test gets a warning
_SINGULAR = 1e-11  # an eigenvalue of a correlation matrix


class Hotelling(NamedTuple):
    """The distribution of a Wald statistic of `size` restrictions, whose covariance has `df` degrees of freedom.

    A covariance that is estimated on few degrees of freedom has too small a least eigenvalue, which plain W / q on
    (q, df) ignores.
    """

    size: float
    df: float

    @property
    def denominator(self) -> float:
        return self.df - self.size + 1

    def p_value(self, wald: float, denominator: float | None = None) -> float:
        """The p-value of a Wald statistic.

        Pooling over imputations gives a smaller `denominator` than the usual one.
        """
        statistic = wald * self.denominator / (self.df * self.size)
        return float(fdtrc(self.size, denominator or self.denominator, statistic))

    def limit(self, level: float) -> float:
        return float(fdtri(self.size, self.denominator, level) * self.df * self.size / self.denominator)


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis that the true value of `estimate` is zero. Without an estimate, `note` says why there is no test.

    A test of another kind has its columns of tests.parquet in `result`.
    """

    term: str
    kind: str
    variables: tuple[str, ...] = ()
    estimate: np.ndarray | None = None
    covariance: np.ndarray | None = None
    note: Finding | None = None
    df: float = np.nan
    # What the leverage of PSUs does to it: a factor by which the covariance runs low, and its real degrees of freedom.
    leverage: tuple[float, float] | None = None
    result: dict[str, float] = field(default_factory=dict)
    posterior: bool = False  # whether priors have a say in it
    entry: str | None = None  # of `describe`
    # Whether it says that `entry` is the same in every subgroup. It then gets its estimate once they have theirs.
    across: bool = False


def why_no_test(covariance: np.ndarray, df: float) -> Finding | None:
    count, spread = len(covariance), np.sqrt(np.diag(covariance))
    if count > df:
        return note("test-needs-df", df=df, count=count)
    if not (spread > 0).any():
        return note("test-without-error")
    if not (spread > 0).all() or not np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] > _SINGULAR:
        return note("test-singular")
    return None


def wald_statistic(estimate: np.ndarray, covariance: np.ndarray) -> float:
    spread = np.sqrt(np.diag(covariance))
    return float(estimate / spread @ np.linalg.solve(covariance / np.outer(spread, spread), estimate / spread))


def tested(each: Sequence[Hypothesis]) -> tuple[dict[str, Any], list[Finding]]:
    """Test one hypothesis, given as each imputation has it. Return its row of tests.parquet, and any warning."""
    first = each[0]
    row: dict[str, Any] = {"term": first.term, "kind": first.kind, "note": first.note, "entry": first.entry}
    row["basis"] = "posterior" if any(one.posterior for one in each) else "design"
    if lacking := [one for one in each if one.estimate is None and not one.result]:
        return row | {"note": lacking[0].note}, []
    if all(one.result for one in each):
        return row | _pooled_results([one.result for one in each], first.note), []
    if any(one.result for one in each) or len({len(one.estimate) for one in each if one.estimate is not None}) > 1:
        return row | {"note": note("test-differs-between-imputations")}, []
    estimates, covariances = (np.array([getattr(one, name) for one in each]) for name in ("estimate", "covariance"))
    reference = Hotelling(estimates.shape[1], min(one.df for one in each))
    row["df_num"] = reference.size
    if not (np.isfinite(estimates).all() and np.isfinite(covariances).all()):
        return row | {"note": note("test-not-finite")}, []
    if why := next(filter(None, (why_no_test(own, reference.df) for own in covariances)), None):
        return row | {"note": why}, []
    wald, left = wald_statistic(estimates[0], covariances[0]), reference.denominator
    if np.ptp(estimates, axis=0).any():
        wald, left = pooled_wald(estimates, covariances, left)
    row |= {"wald": wald, "df_den": left, "p_value": reference.p_value(wald, left)}
    # The interval of a single coefficient already allows for leverage.
    if first.leverage is None or first.posterior or (reference.size == 1 and not first.across):
        return row, []
    # The axes' own degrees of freedom overstate the harm. In simulations their geometric mean with the design's fits.
    inflation, df = first.leverage
    likely = Hotelling(reference.size, np.sqrt(np.clip(df, 1, reference.df) * reference.df).clip(reference.size))
    if likely.p_value(reference.limit(0.95) / inflation) <= TOO_OFTEN:
        return row, []
    safer = likely.p_value(wald / inflation, min(left, likely.denominator))
    doubt = warning("test-rejects-too-often", first.term, p_value=safer)
    return row | {"note": first.note or replace(doubt, code="test-rejects-too-often-note", severity="note")}, [doubt]


def _pooled_results(results: Sequence[dict[str, float]], about: Finding | None) -> dict[str, Any]:
    if len({own["wald"] for own in results}) == 1:
        return results[0]
    size = float(np.mean([own["df_num"] for own in results]))
    wald, left = pooled_p_values(np.array([own["p_value"] for own in results]), size)
    pooled = {"wald": wald, "df_num": size, "df_den": left, "p_value": fdtrc(size, left, wald / size)}
    return pooled | {"note": about and replace(about, values={**about.values, "pooled": True})}
