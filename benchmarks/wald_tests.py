"""How often tests of several columns reject a true hypothesis on few degrees of freedom, and how often they warn.

python benchmarks/wald_tests.py [SAMPLES]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import svybayes

KEYS = {"design": {"weight": "w", "strata": "stratum", "psu": "psu"}, "sampler": {"chains": 2, "draws": 300}}
SHARES = np.array([0.4, 0.2, 0.15, 0.1, 0.1, 0.05])
# How alike the PSUs are in their mix of the six groups, and whether the response is skewed.
SCENARIOS = {
    "groups spread evenly": (1000, False),
    "groups somewhat clustered": (18, False),
    "groups strongly clustered": (6, False),
    "a skewed response": (60, True),
}


def sample(rng: np.random.Generator, alike: float, skewed: bool) -> pd.DataFrame:
    """15 strata of 2 PSUs of 60 rows. The response has nothing to do with the group."""
    psu = np.repeat(np.arange(30), 60)
    group = (rng.random(1800)[:, None] > rng.dirichlet(alike * SHARES, 30).cumsum(axis=1)[psu, :-1]).sum(axis=1)
    y = 0.05**0.5 * rng.normal(size=30)[psu] + 0.95**0.5 * rng.normal(size=1800)
    frame = pd.DataFrame({"stratum": psu // 2, "psu": psu, "w": rng.lognormal(0, 0.6, 1800), "g": group})
    return frame.assign(y=np.exp(y) if skewed else y)


def outcome(fitted: svybayes.Fit) -> dict[str, bool]:
    rejects = bool(fitted.tests["p_value"].iloc[0] < 0.05)
    warns = any(one.code == "test-rejects-too-often" for result in fitted.results for one in result.findings)
    return {"rejects": rejects, "warns": warns, "rejects without a warning": rejects and not warns}


def outcomes(frame: pd.DataFrame) -> dict[str, dict[str, bool]]:
    try:
        modelled = svybayes.fit(frame, "y ~ C(g)", **KEYS)  # pyright: ignore[reportArgumentType]
    except svybayes.FitError as error:  # short chains can fail the diagnostics
        modelled = error.fit
    described = svybayes.describe(frame, "mean(y)", by="g", **KEYS)  # pyright: ignore[reportArgumentType]
    return {"a term": outcome(modelled), "six means": outcome(described)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", svybayes.SurveyWarning)
    rows = [
        {"scenario": name, "test": test, **found}
        for name, settings in SCENARIOS.items()
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000)
        for test, found in outcomes(sample(np.random.default_rng(seed), *settings)).items()
    ]
    print(pd.DataFrame(pd.DataFrame(rows).groupby(["scenario", "test"], sort=False).mean()).mul(100).round(1))
