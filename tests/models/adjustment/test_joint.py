"""Draws of different fits go together as their estimates do under the design. The samples are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svybayes

DESIGN = {"weight": "w", "strata": "h", "psu": "c"}


def sample(psus, rows, clustering):
    rng = np.random.default_rng(psus)
    c = np.arange(rows) % psus
    frame = pd.DataFrame({"h": c % 5, "c": c, "w": rng.lognormal(0, 0.4, rows), "sex": rng.integers(0, 2, rows)})
    frame["x"] = rng.normal(size=rows)
    return frame.assign(y=frame.x + clustering * rng.normal(size=psus)[c] + rng.normal(size=rows))


def se_of_total(frame, influence):
    totals = pd.Series(influence).groupby([frame.h, frame.c]).sum()
    return np.sqrt(totals.groupby("h").agg(lambda own: len(own) * own.var()).sum())


def influence(frame, terms, rows=True):
    """Of each row on the last coefficient of a weighted regression."""
    x, w = np.c_[np.ones(len(frame)), frame[terms]], frame.w.to_numpy() * rows
    inverse = np.linalg.inv(x.T * np.asarray(w) @ x)
    return x @ inverse[-1] * w * (frame.y - x @ inverse @ x.T @ (w * frame.y))


@pytest.mark.slow
@pytest.mark.parametrize(("psus", "clustering"), [(40, 0), (40, 2), (3000, 2)])
@pytest.mark.parametrize("replicates", ["jackknife", "fay"])
def test_a_difference_between_subgroups_has_its_design_based_spread(psus, clustering, replicates):
    """3,000 PSUs are more than have noise of their own."""
    frame = sample(psus, 9000, clustering)
    design = DESIGN | {"replicates": {"method": replicates if psus < 100 else "jackknife"}}
    right = se_of_total(frame, influence(frame, [], frame.sex == 1) - influence(frame, [], frame.sex == 0))
    modelled = svybayes.fit(frame, "y ~ 1", by="sex", design=design, small_sample="none").draws["mean"]
    described = svybayes.describe(frame, "mean(y)", by="sex", design=design, small_sample="none").draws["mean(y)"]
    for first, second in [(modelled, modelled), (described, described), (modelled, described)]:
        assert (first.loc["sex=1"] - second.loc["sex=0"]).std() == pytest.approx(right, rel=0.07)


def test_a_change_in_a_coefficient_between_two_models_is_a_t_too():
    frame = sample(10, 2000, 1)
    frame = frame.assign(z=0.3 * frame.x + np.sin(frame.c) + np.cos(np.arange(2000)))
    keys = {"design": DESIGN, "small_sample": "t", "sampler": {"draws": 4000}}
    crude, adjusted = (svybayes.fit(frame, formula, **keys).draws["x"] for formula in ("y ~ x", "y ~ z + x"))
    right = se_of_total(frame, influence(frame, ["x"]) - influence(frame, ["z", "x"]))
    assert np.diff((crude - adjusted).quantile([0.025, 0.975]))[0] / 2 == pytest.approx(
        stats.t.ppf(0.975, 5) * right, rel=0.07
    )


def test_unadjusted_draws_of_two_fits_are_independent():
    fitted = svybayes.fit(sample(40, 2000, 0), "y ~ x", by="sex", design=DESIGN, adjust="none")
    assert abs(fitted.draws.loc["sex=0", "x"].corr(fitted.draws.loc["sex=1", "x"])) < 0.07
    assert {result.details["draws"] for result in fitted.results} == {"independent"}


def test_a_subgroups_draws_do_not_depend_on_which_others_are_fitted():
    frame = sample(40, 2000, 1)
    both = svybayes.fit(frame, "y ~ x", by="sex", design=DESIGN)
    alone = svybayes.fit(frame.assign(sex=frame.sex.where(frame.sex == 1)), "y ~ x", by="sex", design=DESIGN)
    pd.testing.assert_frame_equal(both.draws.loc["sex=1"], alone.draws.loc["sex=1"])
    assert both.results[0].details["draws"] == "joint"


def test_a_joint_region_is_widened_as_its_intervals_are():
    frame = sample(10, 2000, 1)
    frame["local"] = frame.x * np.where(frame.c < 2, 1, 0.2)  # two PSUs hold most of its information
    for small_sample, least, most in [("t", 0.999, 1.001), ("auto", 1.1, 3)]:
        fitted = svybayes.fit(frame, "y ~ local", design=DESIGN, small_sample=small_sample)
        spread = fitted.joint_region(["Intercept", "local"]).covariance.loc["local", "local"] ** 0.5
        assert least < spread / fitted.estimates["se"][1] < most
