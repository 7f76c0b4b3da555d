"""Mixed models whose effects are sampled, the families that take group terms, and splines."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import expit, softmax

import svybayes
from svybayes.data.simulated.groups import count_sample, selected_on_effects
from svybayes.models.formulas.parsing import parse_formula
from svybayes.models.formulas.splines import Spline
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression
from svybayes.models.regression.predictors.groupings import from_unit_weights
from svybayes.reports.words.findings import say
from svybayes.study import Analysis

QUICK = {"chains": 2, "draws": 600}


def table(frame, formula, **keys):
    fitted = svybayes.fit(frame, formula, **({"design": {"weight": "w"}} | keys))
    assert fitted.results[0].diagnostics.divergences <= 2
    return fitted.estimates.set_index("parameter")


def assert_near(found, truth):
    rows = found.loc[list(truth)]
    assert (np.abs(rows["mean"] - list(truth.values())) < 3.5 * rows["se"]).all(), rows
    assert (rows["se"] < 0.35).all(), rows


def grouped(rng, groups, members):
    g = np.repeat(np.arange(groups), members)
    return pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "w": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize(("members", "spread"), [(2, 0.3), (60, 2.0)])
def test_the_sampled_target_is_the_double_weighted_posterior(members, spread):
    """With the other parameters pinned, the effects integrate out in closed form, and the scale on a grid."""
    rng = np.random.default_rng(0)
    frame = grouped(rng, 15, members)
    frame["y"] = spread * rng.normal(size=15)[frame.g] + rng.normal(size=len(frame))
    frame = frame.assign(w=rng.uniform(1, 4, len(frame)), wg=rng.uniform(1, 4, 15)[frame.g])
    priors = {"Intercept": "normal(0, 0.0001)", "sigma": "normal(1, 0.0001)", "sd(g:Intercept)": "exponential(1)"}
    found = table(frame, "y ~ 1 + (1 | g)", priors=priors, group_weights="wg", weighting="double")

    w, wg = frame.w / frame.w.mean(), frame.wg[::members].to_numpy() / frame.wg.mean()
    total, pull = np.bincount(frame.g, w), np.bincount(frame.g, w * frame.y)
    scale = np.linspace(1e-4, 8, 4000)[:, None]
    precision = total + wg / scale**2
    chance = softmax((-wg * np.log(scale) - np.log(precision) / 2 + pull**2 / precision / 2).sum(axis=1) - scale[:, 0])
    mean = chance @ scale[:, 0]
    sd = np.sqrt(chance @ (scale[:, 0] - mean) ** 2)
    assert found.loc["sd(g:Intercept)", "sd_unadjusted"] == pytest.approx(sd, rel=0.08)
    effects = found.query("kind == 'group-effect'")
    assert list(effects.index[:2]) == ["g[0]:Intercept", "g[1]:Intercept"]
    assert (np.abs(effects["mean"] - chance @ (pull / precision)) < 0.1 * effects["sd"]).all()
    assert not effects["adjusted"].any()
    assert effects["se"].isna().all()


@pytest.mark.slow
def test_double_weighting_removes_the_intercept_bias_of_single_weighting():
    frame = selected_on_effects(np.random.default_rng(1), groups=1500)
    design = {"weight": "weight", "psu": "g"}
    double, single = (
        table(frame, "y ~ x + (1 | g)", design=design, weighting=w, sampler=QUICK) for w in ("double", "single")
    )
    assert_near(double, {"Intercept": 0, "x": 1, "sigma": 1, "sd(g:Intercept)": 1})
    assert single.loc["Intercept", "mean"] > 8 * single.loc["Intercept", "se"]


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["double", "effective"])
@pytest.mark.parametrize("psu", ["g", None, "across"])
def test_the_adjustment_gives_the_known_variance_whether_groups_nest_in_psus_or_not(psu, weighting):
    """In a balanced design, the intercept's variance is that of the mean of the group means."""
    rng = np.random.default_rng(2)
    frame = grouped(rng, 40, 25)
    frame = frame.assign(y=rng.normal(size=40)[frame.g] + rng.normal(size=1000), across=np.arange(1000) % 25)
    found = table(frame, "y ~ 1 + (1 | g)", design={"weight": "w", "psu": psu}, weighting=weighting)
    assert found.loc["Intercept", "se"] == pytest.approx(frame.groupby("g").y.mean().sem(), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["double", "effective"])
def test_the_adjustment_sees_clustering_that_the_model_does_not(weighting):
    rng = np.random.default_rng(3)
    frame = grouped(rng, 200, 5)
    frame["psu"] = frame.g // 8
    frame["y"] = rng.normal(size=25)[frame.psu] + 0.5 * rng.normal(size=200)[frame.g] + rng.normal(size=1000)
    row = table(frame, "y ~ 1 + (1 | g)", design={"weight": "w", "psu": "psu"}, weighting=weighting).loc["Intercept"]
    assert row["se"] == pytest.approx(frame.groupby("psu").y.mean().sem(), rel=0.12)
    assert row["deff"] > 3


@pytest.mark.slow
def test_huge_scores_on_one_parameter_do_not_leak_into_another():
    """Counts a thousand times overdispersed within groups give the slope a huge design effect, and nothing else."""
    rng = np.random.default_rng(10)
    frame = grouped(rng, 100, 5)
    frame["y"] = rng.poisson(np.exp(9 + rng.normal(size=100)[frame.g] + 0.3 * rng.normal(size=500)))
    found = table(frame, "y ~ x + (1 | g)", family="poisson", design={"weight": "w", "psu": "g"})
    assert found.loc["x", "deff"] > 500
    assert found.loc["Intercept", "se"] == pytest.approx(np.log(frame.groupby("g").y.mean()).sem(), rel=0.12)


@pytest.mark.slow
def test_correlated_slopes_with_crossed_and_nested_groupings():
    rng = np.random.default_rng(4)
    frame = grouped(rng, 120, 12)
    frame = frame.assign(region=frame.g // 4, rater=rng.integers(0, 40, len(frame)))
    own = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.36]], 120)[frame.g]
    shared = 0.8 * rng.normal(size=30)[frame.region] + 0.5 * rng.normal(size=40)[frame.rater]
    frame["y"] = 1 + own[:, 0] + (0.5 + own[:, 1]) * frame.x + shared + rng.normal(size=len(frame))
    found = table(frame, "y ~ x + (1 + x | g) + (1 | region) + (1 | rater)", sampler=QUICK)
    scales = {"sd(g:Intercept)": 1, "sd(g:x)": 0.6, "sd(region:Intercept)": 0.8, "sd(rater:Intercept)": 0.5}
    assert_near(found, {"Intercept": 1, "x": 0.5, "sigma": 1, "cor(g:Intercept,x)": 0.5, **scales})


DRAW = {
    "bernoulli": lambda eta, rng: rng.random(len(eta)) < expit(eta),
    "negative-binomial": lambda eta, rng: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
    "student-t": lambda eta, rng: eta + rng.standard_t(4, len(eta)),
    "ordinal": lambda eta, rng: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 1]),
    "cox": lambda eta, rng: rng.exponential(np.exp(-eta)),
    "categorical": lambda eta, rng: np.argmax(rng.gumbel(size=(3, len(eta))) + np.outer([0, 1, -1], eta), axis=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", DRAW)
def test_other_families_take_group_terms(family):
    rng = np.random.default_rng(5)
    frame = grouped(rng, 60, 16)
    frame = frame.assign(y=DRAW[family]((0.6 * frame.x + 0.8 * rng.normal(size=60)[frame.g]).to_numpy(), rng), d=1)
    found = table(frame, f"{'Surv(y, d)' if family == 'cox' else 'y'} ~ x + (1 | g)", family=family, sampler=QUICK)
    level = "1:" if family == "categorical" else ""
    assert_near(found, {f"{level}x": 0.6, f"sd(g:{level}Intercept)": 0.8})


@pytest.mark.slow
def test_margins_average_over_the_population_of_groups():
    rng = np.random.default_rng(6)
    frame = grouped(rng, 60, 16)
    frame = frame.assign(x=frame.x > 0, y=DRAW["bernoulli"](-1.5 + 1.5 * rng.normal(size=60)[frame.g], rng))
    fitted = svybayes.fit(
        frame, "y ~ x + (1 | g)", family="bernoulli", margins="x", design={"weight": "w"}, sampler=QUICK
    )
    draw = fitted.draws.iloc[0]
    exact = stats.norm(draw["Intercept"], draw["sd(g:Intercept)"]).expect(expit)
    assert draw["margin(x=0)"] == pytest.approx(exact, abs=2e-3)


@pytest.mark.slow
def test_a_poisson_model_of_the_papers_size_converges_with_default_settings():
    rng = np.random.default_rng(7)
    g = np.concatenate([np.arange(892), rng.choice(892, 9743 - 892, p=softmax(rng.normal(0, 1.2, 892)))])
    frame = pd.DataFrame({"g": g, "owner": rng.integers(0, 4, 9743), "region": rng.integers(0, 4, 9743)})
    frame["y"] = rng.poisson(np.exp(1 + 0.3 * (frame.owner == 1) + rng.normal(size=892)[g]))
    frame["w"] = rng.lognormal(0, 0.7, 9743)
    found = table(frame, "y ~ C(owner) + C(region) + (1 | g)", family="poisson")
    assert_near(found, {"Intercept": 1, "C(owner)[T.1]": 0.3, "sd(g:Intercept)": 1})
    assert len(found) == 9 + 892
    assert found["rhat"].max() < 1.01
    assert found["ess_bulk"].min() > 400


def test_group_weights_that_guess_at_sizes_are_warned_of():
    def warnings(frame, **keys):
        inputs = Inputs(Analysis(name="a", formula="y ~ 1 + (1 | g)", **keys), frame, frame.weight.to_numpy())
        return build_regression(inputs).about.warnings

    indirect = count_sample(500, False, np.random.default_rng(0))
    assert "rows' weights alone" in say(warnings(indirect)[0])
    assert not warnings(indirect, group_weights="sum-weights", group_sizes="members")
    assert not warnings(selected_on_effects(np.random.default_rng(0)))


@pytest.mark.parametrize(("family", "members", "warned"), [("poisson", 2, 1), ("poisson", 3, 0), ("gaussian", 2, 0)])
def test_groups_too_thin_to_tell_from_overdispersion_are_warned_of(family, members, warned):
    rng = np.random.default_rng(0)
    frame = grouped(rng, 30, members).assign(y=rng.poisson(3, 30 * members))
    inputs = Inputs(Analysis(name="a", formula="y ~ x + (1 | g)", family=family), frame, frame.w.to_numpy())
    assert sum("one or two rows" in say(one) for one in build_regression(inputs).about.warnings) == warned


def test_group_weights_follow_the_papers_equations():
    w, codes = np.array([2.0, 6, 10, 4, 4]), np.array([0, 0, 1, 1, 1])
    within = w / np.bincount(codes, w)[codes]
    assert from_unit_weights("sum-probabilities", w, codes, None) == pytest.approx(1 / np.bincount(codes, within / w))
    assert from_unit_weights("sum-weights", w, codes, np.array([4, 6])) == pytest.approx([2, 3])
    chance = 1 - (1 - np.bincount(codes, within * (1 - (1 - 1 / w) ** (1 / 5)))) ** 5
    assert from_unit_weights("product-complement", w, codes, None) == pytest.approx(1 / chance)
    with pytest.raises(svybayes.InputError, match="below 1"):
        from_unit_weights("product-complement", w / 4, codes, None)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_spline_columns_carry_the_difference_penalty(order):
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"x": np.append(rng.uniform(0, 5, 200), [0, 5])})
    spline = Spline.of(parse_formula(f"y ~ s(x, k=8, order={order})").splines[0], frame, rng.random(202))
    free, shrunk = spline.at(frame)
    b = rng.normal(size=8 - order)
    curve = 3 + free @ rng.normal(size=order - 1) + shrunk @ b
    bases = BSpline.design_matrix(frame.x, np.arange(-3.0, 9), 3).toarray()
    beta = np.linalg.lstsq(bases, curve)[0]
    assert np.allclose(bases @ beta, curve)
    assert np.sum(np.diff(beta, order) ** 2) == pytest.approx(b @ b)


@pytest.mark.slow
def test_a_spline_follows_its_curve_and_its_band_widens_with_clustering():
    rng = np.random.default_rng(9)
    x = rng.uniform(0, 6, 250)
    frame = pd.DataFrame({"x": x, "y": np.sin(x) + 0.4 * rng.normal(size=250), "psu": range(250), "w": 1.0})
    copies = frame.loc[frame.index.repeat(4)]
    curve = svybayes.fit(copies, "y ~ s(x)", design={"weight": "w", "psu": "psu"}).curves
    assert (np.abs(curve["mean"] - np.sin(curve.x)) < curve.upper - curve.lower).all()
    ratio = (curve.upper - curve.lower) / (curve.upper_unadjusted - curve.lower_unadjusted)
    assert ratio.median() == pytest.approx(2, rel=0.15)


@pytest.mark.slow
def test_a_band_is_never_narrower_than_it_was_sampled():
    """The noise is least where the rows are fewest, so the jackknife alone would narrow the band there."""
    rng = np.random.default_rng(9)
    x = 6 * rng.beta(1, 2, 1000)
    frame = pd.DataFrame({"x": x, "y": np.sin(x) + 0.1 * (6.5 - x) * rng.normal(size=1000), "w": 1.0})
    curve = svybayes.fit(frame, "y ~ s(x)", design={"weight": "w"}).curves
    assert ((curve.upper - curve.lower) / (curve.upper_unadjusted - curve.lower_unadjusted)).min() > 0.93
