"""Imputation beside R's mice with its defaults, mitools and survey, on simulated data.

python benchmarks/imputation.py speed [--no-r]      CPU seconds of 20 imputations and the pooled regression
python benchmarks/imputation.py SCENARIO [SAMPLES]  mice's bias and coverage on the samples of `svybayes simulate`

R needs the packages mice, nnet, mitools and survey.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import svybayes
from svybayes.tasks.simulation.imputation import AUXILIARY, SCENARIOS
from svybayes.tasks.simulation.replicate import census_truth, draw_sample
from svybayes.tasks.simulation.scenario import DESIGN

NUMBERS = ["x1", "x2", "x3", "x4", "x5", "x6"]
FORMULA = f"y ~ {' + '.join(NUMBERS)} + b1 + b2 + group"
# What mice is given, and the model in R's words.
IN_R = {
    "imputed-mean": (["pressure", *AUXILIARY], "svyglm(pressure ~ 1, design)"),
    "imputed-logistic": (
        ["ill", "mass", "female", "smoker", "age"],
        "svyglm(ill ~ mass * female + I(mass^2) + smoker + age, design, family = quasibinomial())",
    ),
    "imputed-cox": (
        ["years", "died", "mass", "smoker", "age", "female"],
        "svycoxph(Surv(years, died) ~ mass + smoker + age + female, design)",
    ),
}
R_NAMES = {"(Intercept)": "Intercept", "I(mass^2)": "I(mass ** 2)"}


def sample(size: int) -> pd.DataFrame:
    """Seven numbers, two binary variables and one of four levels, each with 15% missing, in 100 PSUs."""
    rng, psu = np.random.default_rng(1), np.arange(size) % 100
    common = rng.normal(size=size) + 0.3 * rng.normal(size=100)[psu]
    frame = pd.DataFrame({name: 0.5 * common + rng.normal(size=size) for name in NUMBERS})
    frame["y"] = 0.3 * frame.sum(axis="columns") + rng.normal(size=size)
    for name in ("b1", "b2"):
        frame[name] = np.where(rng.random(size) < expit(common), "yes", "no")
    frame["group"] = np.array(list("abcd"))[np.digitize(common + rng.normal(size=size), [-1, 0, 1])]
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    return frame.assign(stratum=psu // 2, psu=psu, weight=rng.lognormal(5, 0.5, size))


def in_r(samples: list[pd.DataFrame], columns: list[str], model: str, count: int) -> tuple[pd.DataFrame, float]:
    """Each sample's pooled estimates, and the CPU seconds of them all."""
    with tempfile.TemporaryDirectory() as folder:
        kept = {number: one.loc[:, [*DESIGN.values(), *columns]] for number, one in enumerate(samples)}
        pd.concat(kept).reset_index(0, names=["replication", ""]).to_csv(Path(folder, "samples.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), folder, model, str(count)]
        seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
        return pd.read_csv(Path(folder, "pooled.csv")), seconds


def speed(with_r: bool) -> None:
    for size, turn in ((10_000, "first call"), (10_000, "second call"), (100_000, "third call")):
        frame, start = sample(size), time.process_time()
        fitted = svybayes.fit(frame, FORMULA, design=DESIGN, impute={"count": 20})
        x1 = fitted.estimates.set_index("parameter").loc["x1"]
        print(f"{size:,} rows, {turn}: {time.process_time() - start:.1f} s; x1 is {x1['mean']:.4f} ({x1['se']:.4f})")
    if with_r:
        pooled, seconds = in_r([sample(10_000)], ["y", *NUMBERS, "b1", "b2", "group"], f"svyglm({FORMULA}, design)", 20)
        x1 = pooled.set_index("parameter").loc["x1"]
        print(f"10,000 rows, mice and svyglm: {seconds:.1f} s; x1 is {x1['estimate']:.4f} ({x1['se']:.4f})")


def coverage(name: str, count: int) -> None:
    scenario = next(one for one in SCENARIOS if one.name == name)
    arm = scenario.arms[0]
    samples = [draw_sample(arm, 1, number)[0] for number in range(count)]
    truth = census_truth(scenario, arm.census) if arm.census else {"Intercept": samples[0].truth["mean(pressure)"]}
    pooled = in_r([one.frame for one in samples], *IN_R[name], 5)[0].replace({"parameter": R_NAMES})
    right = pooled["parameter"].map(truth.__getitem__)
    pooled = pooled.assign(bias=pooled["estimate"] - right, coverage=right.between(pooled["lower"], pooled["upper"]))
    groups = pooled.groupby("parameter", sort=False)
    summary = pd.DataFrame(groups[["bias", "coverage"]].mean())
    print(summary.assign(bias_in_se=summary["bias"] / groups["estimate"].std()).round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", svybayes.SurveyWarning)
    if sys.argv[1:2] == ["speed"]:
        speed("--no-r" not in sys.argv)
    elif sys.argv[1:2] and sys.argv[1] in IN_R:
        coverage(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 400)
    else:
        sys.exit(f"{__doc__}\nThe scenarios are {', '.join(IN_R)}.")
