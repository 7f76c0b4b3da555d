"""How often tests reject a true hypothesis, and intervals miss the truth, in simulated clustered samples.

python benchmarks/answers.py [SAMPLES]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import svybayes

KEYS = {"design": {"weight": "w", "strata": "stratum", "psu": "psu"}, "sampler": {"chains": 2, "draws": 500}}


def sample(rng: np.random.Generator) -> pd.DataFrame:
    """20 strata of 2 PSUs of 25 rows. A tenth of each normal variable's variance lies between the PSUs."""
    psu = np.repeat(np.arange(40), 25)

    def normal() -> np.ndarray:
        return 0.1**0.5 * rng.normal(size=40)[psu] + 0.9**0.5 * rng.normal(size=1000)

    frame = pd.DataFrame({"stratum": psu // 2, "psu": psu, "w": rng.lognormal(0, 0.5, 1000), "x": normal()})
    frame = frame.assign(g=np.digitize(normal(), [-0.7, 0, 0.7]), sex=rng.integers(1, 3, 1000))
    lifetime, followed = -np.log(ndtr(normal())) * np.exp(-0.5 * frame.x), rng.uniform(0.3, 2, 1000)
    yes = 0.5 * frame.x - 0.5 + normal() > 0
    return frame.assign(yes=yes * 1, time=np.minimum(lifetime, followed), died=(lifetime < followed) * 1)


def errors(frame: pd.DataFrame) -> dict[str, bool]:
    def fit(formula: str, **keys: Any) -> svybayes.Fit:
        try:
            return svybayes.fit(frame, formula, **KEYS, **keys)
        except svybayes.FitError as error:  # short chains can fail the diagnostics
            return error.fit

    def rejects(fitted: svybayes.Fit, term: str) -> bool:
        return bool(fitted.tests.set_index("term").at[term, "p_value"] < 0.05)

    def misses(fitted: svybayes.Fit, name: str, truth: float) -> bool:
        row = fitted.estimates.set_index("parameter").loc[name]
        return not row.lower <= truth <= row.upper

    x, masses = np.polynomial.hermite_e.hermegauss(40)
    masses = masses / masses.sum()
    survival = masses @ np.exp(-0.5 * np.exp(0.5 * x))
    probit = fit("yes ~ rcs(x, 4) + C(g) + sex", family="bernoulli", link="probit", margins="sex", slopes="x")
    plain = fit("yes ~ x", family="bernoulli", link="probit", checks=True)
    cox = fit("Surv(time, died) ~ x + sex", family="cox", margins="sex", times=0.5)
    curves = fit("Surv(time, died) ~ strata(sex)", family="cox", times=0.5)
    gap = {"gap": "`mean(yes)`['sex=2'] / `mean(yes)`['sex=1']"}
    described = svybayes.describe(frame, "mean(yes)", by="sex", contrasts=gap, **KEYS)
    return {
        "test of a term with 3 columns": rejects(probit, "C(g)"),
        "test of non-linearity": rejects(probit, "nonlinear(rcs(x, 4))"),
        "test of calibration": rejects(plain, "calibration"),
        "test of proportional hazards": rejects(cox, "proportional-hazards"),
        "log-rank test": rejects(curves, "strata(sex)"),
        "margin": misses(probit, "margin(sex=2)", masses @ ndtr(0.5 * x - 0.5)),
        "average slope": misses(probit, "slope(x)", masses @ np.exp(-((0.5 * x - 0.5) ** 2) / 2) / (8 * np.pi) ** 0.5),
        "Kaplan-Meier": misses(curves, "survival(sex=1, t=0.5)", survival),
        "adjusted survival": misses(cox, "survival(sex=2, t=0.5)", survival),
        "ratio of two subgroups": misses(described, "gap", 1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", svybayes.SurveyWarning)
    found = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000):
        found.append(errors(sample(np.random.default_rng(seed))))
        if len(found) % 100 == 0:
            print(f"After {len(found)} samples, % where 5 is right:\n{100 * pd.DataFrame(found).mean()}", flush=True)
