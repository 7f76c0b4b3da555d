"""Tests of terms, checks of fit and the comparison of models, against R and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from cohort import R, cohort, fit
from fitting_methods import CLUSTERED
from scipy import stats

import svybayes
from svybayes.errors import InputError

pytestmark = pytest.mark.slow
MODELS = {"small": "yes ~ x", "large": "yes ~ x + C(sex) * race + age"}


def terms(formula, frame=None, **keys):
    return fit(formula, frame, **keys)[0].tests.set_index("term")


def test_terms_and_interactions_match_r():
    found = terms("yes ~ x + C(sex) * race", family="bernoulli")
    names = ["x", "race", "C(sex):race", "all(race)"]
    assert found.loc[names, "wald"].tolist() == pytest.approx([R["wald"][name] for name in names], rel=1e-3)
    row = found.loc["all(race)"]
    assert (row.df_num, row.df_den) == (4, 37)
    assert row.p_value == pytest.approx(stats.f.sf(row.wald * 37 / 160, 4, 37))


@pytest.mark.parametrize(
    "spline", ["rcs(age, knots=[25, 40, 55, 75])", "cr(age, knots=[40, 55], lower_bound=25, upper_bound=75)"]
)
def test_a_spline_and_its_bend_match_r_in_any_basis(spline):
    found = terms(f"yes ~ x + {spline}", family="bernoulli").set_index("kind")
    assert found["wald"].tolist()[1:] == pytest.approx([R["wald"]["spline"], R["wald"]["bend"]], rel=1e-3)
    assert found.loc["nonlinear", "df_num"] == 2


def test_too_few_degrees_of_freedom_give_a_null_test_with_the_reason():
    found = terms("y ~ x + C(age // 10)", domain="stratum < 2")
    assert np.isnan(found["p_value"].iloc[1]) and found["p_value"].iloc[0] > 0
    assert "the design has 4, and this test needs 5" in found["note"].iloc[1]


def test_checks_find_a_missing_bend_and_pass_the_true_model():
    rng = np.random.default_rng(0)
    frame = cohort().assign(y=lambda d: d.x**2 + d.x + rng.normal(0, 0.5, 1200))
    wrong, right = (fit(formula, frame, checks=True)[0] for formula in ("y ~ x", "y ~ x + I(x**2)"))
    assert wrong.tests["p_value"].iloc[-1] < 1e-6 < 0.01 < right.tests["p_value"].iloc[-1]
    assert wrong.table("checks")["p_value"].min() < 1e-6 < 0.001 < right.table("checks")["p_value"].min()


def test_calibration_compares_weighted_tenths():
    fitted, _ = fit("yes ~ x", family="bernoulli", checks=True)
    frame = cohort().assign(p=fitted.predict(cohort())["mean"]).sort_values("p")
    top = frame[frame.w.cumsum().shift() >= 0.9 * frame.w.sum()]
    row = fitted.table("checks").set_index("statistic").loc["mean in group 10 of 10"]
    assert [row.observed, row.predicted] == pytest.approx(np.average(top[["yes", "p"]], 0, top.w), abs=0.002)


def test_the_share_and_shift_of_a_prior_are_those_of_normal_theory():
    free = fit("y ~ x")[1].loc["x"]
    held = fit("y ~ x", priors={"x": f"normal({free['mean'] + 2 * free.se}, {free.se})"})[1].loc["x"]
    assert free.prior_share < 0.01 and abs(free.prior_shift) < 0.05
    assert [held.prior_share, held.prior_shift] == pytest.approx([0.5, 2**0.5], rel=0.06)


def compared(frame=None, **keys):
    fits = {name: fit(text, frame, family="bernoulli", compare=True, **keys)[0] for name, text in MODELS.items()}
    return svybayes.compare(fits).set_index("analysis")


def test_the_aic_and_leaving_psus_out_match_r():
    found, right = compared(), R["comparison"]
    for name in MODELS:
        assert found.loc[name, "effective_parameters"] == pytest.approx(right[name]["effective_parameters"], rel=0.01)
        assert found.loc[name, ["aic", "cv"]].tolist() == pytest.approx(
            [right[name]["aic"], right[name]["cv"]], abs=0.2
        )
    assert found["cv_difference"].tolist() == pytest.approx([right["small"]["cv"] - right["large"]["cv"], 0], abs=0.2)
    assert found.loc["small", "cv_difference_se"] == pytest.approx(right["cv_difference_se"], rel=0.01)


def test_replicate_weights_are_charged_for_the_clusters_that_they_hide():
    frame = cohort().assign(yes=lambda d: (d.y + 2 * np.sin(d.psu * 7) > 1) * 1)
    for psu in range(60):
        frame[f"r{psu + 1}"] = frame.w * (frame.psu != psu) * 60 / 59
    clustered = compared(frame, design={"weight": "w", "psu": "psu"})["cv"]
    replicated = compared(frame, design={"weight": "w", "replicates": {"columns": "r[0-9]+"}})["cv"]
    rows = compared(frame, design={"weight": "w"})["cv"]
    assert (clustered - rows > 15).all()
    assert (replicated - rows).tolist() == pytest.approx((clustered - rows).tolist(), rel=0.25)  # right to first order


def test_models_on_different_rows_are_refused_with_the_cause():
    frame = cohort().assign(age=lambda d: d.age.mask(d.index < 7))
    with pytest.raises(InputError, match=r"different rows \(1,200 and 1,193\).*age is missing \(0 and 7\)"):
        compared(frame, design=CLUSTERED)


@pytest.mark.parametrize(("alike", "warns"), [(1000, False), (4, True)])
def test_a_test_of_groups_that_lie_in_few_psus_gets_a_warning(alike, warns):
    """`benchmarks/wald_tests.py` measures how often such tests reject."""
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(30), 60)
    group = (rng.random(1800)[:, None] > rng.dirichlet(np.full(6, alike / 6), 30).cumsum(axis=1)[psu, :-1]).sum(axis=1)
    frame = pd.DataFrame({"h": psu // 2, "c": psu, "w": rng.lognormal(0, 0.3, 1800), "g": group})
    frame, design = frame.assign(y=rng.normal(size=1800)), {"weight": "w", "strata": "h", "psu": "c"}
    described = svybayes.describe(frame, "mean(y)", by="g", design=design)
    for fitted in (described, svybayes.fit(frame, "y ~ C(g)", design=design)):
        doubts = [one for one in fitted.results[0].findings if one.code == "test-rejects-too-often"]
        assert len(doubts) == warns
        assert all(one.values["p_value"] > fitted.tests["p_value"].item() for one in doubts)
