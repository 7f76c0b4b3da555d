"""Findings about tests: what kind each is, why there is none, and doubts about their p-values."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {
    "test-rao-scott": lambda _, pooled=False: (
        "Rao-Scott F; wald is F times df_num."
        + (" Pooled from each imputation's p-value (D2), which is approximate." if pooled else "")
    ),
    "test-equal-values": "Wald test of equal values.",
    "test-ranks": "Wald test of equal mean ranks (Kruskal-Wallis).",
    "test-standardised-ranks": "No test: ranks are not standardised.",
    "test-log-rank": "Log-rank test.",
    "test-calibration": "Whether the residuals bend with the square or the cube of the linear predictor.",
    "test-from-posterior": "From the adjusted posterior, since priors have a say in this estimate.",
    "test-of-spline": "Approximate: the spline's smoothness is estimated from the same rows.",
    "test-needs-df": "Too few degrees of freedom: the design has {df:g}, and this test needs {count}. Merge levels, "
    "or pool more data.",
    "test-without-error": "The design has no sampling error here, so there is nothing to test.",
    "test-singular": "The design-based covariance is singular, as when a level has one row or lies in one PSU. Merge "
    "levels.",
    "test-not-finite": "The statistic is not finite.",
    "test-without-columns": "None of its columns can be estimated.",
    "test-differs-between-imputations": "The term's columns differ between the imputations.",
    "test-not-with-effects": "Not available with s() or group terms.",
    "test-one-event-time": "All events are at one time.",
    "test-few-predictions": "The model has too few distinct predictions.",
    "test-exact-fit": "The model fits every group of rows exactly.",
    "test-too-many-cells": "No test: the table has over {limit:,} cells.",
    "test-one-level": "No test: there is only one level or subgroup.",
    "test-no-df": "No test: the design has no degrees of freedom.",
    "test-one-subgroup": "No test: fewer than two subgroups have an estimate.",
    "test-standardised-shares": "No test: standardised shares are tested one level at a time, as in mean(x == 1).",
    "test-rejects-too-often": "The test of {subject} may reject too often, since its information lies unevenly in few "
    "PSUs. Allowing for that, its p-value is about {p_value:.2g}. Merge levels, or pool more data.",
    "test-rejects-too-often-note": "Allowing for the leverage of PSUs, the p-value is about {p_value:.2g}.",
    "hazards-not-proportional": "The hazards are not proportional in {subject}, so a hazard ratio there is an average "
    "over the follow-up. Move a categorical term into strata(), or fit periods apart.",
}
