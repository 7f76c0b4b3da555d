"""Mixed models with their effects integrated out, against lme4, brute-force likelihoods and simulated truths."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grouped import classes, integrated, weighted_estimate
from scipy import stats
from scipy.special import expit

import svybayes
from svybayes.data.simulated import groups
from svybayes.models.mixed.nesting import Nesting
from svybayes.models.mixed.pairs import pairs
from svybayes.models.sampling.diagnostics import verdict
from svybayes.reports.words.findings import say
from svybayes.study import Study, parse
from svybayes.tasks.plan.stage import plan_fits

LME4 = json.loads((Path(__file__).parents[2] / "oracles" / "lme4.json").read_text())
LINE, SD = "y ~ x + (1 | g)", "sd(g:Intercept)"
BY_GROUP = {"weight": "weight", "psu": "g"}
QUICK = {"chains": 2, "draws": 1000}
MODELS = {
    "gaussian": (LINE, {}),
    "slopes": ("sloped ~ x + (1 + x | g)", {}),
    "nested": ("nested ~ x + (1 | school) + (1 | g)", {}),
    "bernoulli": ("yes ~ x + (1 | g)", {"family": "bernoulli"}),
    "binomial": ("hits ~ x + (1 | g)", {"family": "binomial", "trials": "trials"}),
    "poisson": ("count ~ x + (1 | g)", {"family": "poisson"}),
}


def fitted(frame, formula=LINE, **keys):
    return svybayes.fit(frame, formula, **({"design": BY_GROUP, "sampler": QUICK} | keys))


def table(frame, formula=LINE, **keys):
    return fitted(frame, formula, **keys).estimates.set_index("parameter")


def problem(frame, formula=LINE, design=BY_GROUP, **keys):
    """Checked and built, but not sampled."""
    analysis = {"name": "a", "formula": formula, **keys}
    study = parse(Study, {"name": "s", "data": {}, "design": design, "analyses": [analysis]}, "test")
    return plan_fits(frame, study, [])[1][0].problem


def weighted_classes():
    rng, frame = np.random.default_rng(0), classes()
    own = rng.lognormal(0, 0.4, 200)[frame.g]
    return frame.assign(own=own, weight=own * rng.lognormal(3, 0.5, len(frame)))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_without_weights_the_posterior_is_lme4s_fit(name):
    formula, keys = MODELS[name]
    found, r = table(classes().assign(weight=1.0), formula, adjust="none", **keys), LME4[name]
    for parameter, value in r["mean"].items():
        assert abs(found.loc[parameter, "median"] - value) < 0.35 * found.loc[parameter, "sd"], parameter
    assert found.loc[list(r["se"]), "sd"].to_numpy() == pytest.approx(list(r["se"].values()), rel=0.08)
    # lme4 gives modes at known parameters, where these are means that carry the doubt about them.
    effects, spread = found.loc[list(r["effects"])], np.array(list(r["effect_sd"].values()))
    assert (np.abs(effects["mean"] - list(r["effects"].values())) < 0.25 * spread).all()
    assert effects["sd"].to_numpy() == pytest.approx(spread, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "weighting"), [("gaussian", "size"), ("gaussian", "auto"), ("bernoulli", "auto")])
def test_weighted_estimates_and_errors_are_those_of_the_multilevel_pseudo_likelihood(family, weighting):
    frame = weighted_classes()
    frame["y"] = frame.y if family == "gaussian" else frame.yes
    x, y, w = (frame[name].to_numpy().reshape(200, 8) for name in ("x", "y", "weight"))
    total = w.sum(axis=1, keepdims=True)
    w = w * (8 / total if weighting == "size" else total / (w**2).sum(axis=1, keepdims=True))

    def by_group(at):
        def density(u):
            eta = at[0] + at[1] * x + u
            return -((y - eta) ** 2) / 2 / at[3] ** 2 - np.log(at[3]) if at[3:].size else y * eta - np.logaddexp(0, eta)

        return frame.own.to_numpy()[::8] * integrated(density, w, at[2])

    names = ["Intercept", "x", SD, "sigma"][: 4 if family == "gaussian" else 3]
    best, se = weighted_estimate(by_group, [0, 0.5, 0.8, 1.0][: len(names)])
    fit = fitted(frame, family=family, weighting=weighting, group_weights="own")
    found = fit.estimates.set_index("parameter").loc[names]
    assert (np.abs(found["median"] - best) < 0.25 * se).all()
    assert found["se"].to_numpy()[:2] == pytest.approx(se[:2], rel=0.04)
    assert found["se"].to_numpy()[2:] == pytest.approx(se[2:], rel=0.1)
    details = fit.results[0].details
    assert details["weighting"] == weighting.replace("auto", "effective")
    assert details["groups"] == {"g": {"count": 200, "weights": "own"}}


@pytest.mark.slow
def test_pairwise_maximises_the_weighted_likelihood_of_all_pairs():
    frame = weighted_classes()
    x, y, w, own = (frame[name].to_numpy().reshape(200, 8) for name in ("x", "y", "weight", "own"))
    i, j = np.array(list(combinations(range(8), 2))).T

    def by_group(at):
        e, across, within = y - at[0] - at[1] * x, at[3] ** 2 + 2 * at[2] ** 2, at[3] ** 2
        logs = (e[:, i] + e[:, j]) ** 2 / across / 2 + (e[:, i] - e[:, j]) ** 2 / within / 2 + np.log(across * within)
        return -(w[:, i] * w[:, j] / own[:, i] * logs).sum(axis=1) / 1e4

    best, se = weighted_estimate(by_group, [0, 0.5, 0.8, 1])
    found = table(frame, weighting="pairwise", group_weights="own").loc[["Intercept", "x", SD, "sigma"]]
    assert (np.abs(found["median"] - best) < 0.25 * se).all()
    assert found["se"].to_numpy() == pytest.approx(se, rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "sd", "keys"),
    [
        (groups.self_weighting, 0.5, {"group_weights": "school"}),
        (groups.noisy_weights, 0.3, {}),
        (groups.selected_on_effects, 1.0, {}),
        (groups.selected_on_outcome, 0.5, {"group_weights": "school", "weighting": "pairwise"}),
    ],
)
def test_a_large_sample_finds_the_truth_in_designs_that_bias_other_weightings(make, sd, keys):
    fit = fitted(make(np.random.default_rng(1), groups=2500), **keys)
    found = fit.estimates.set_index("parameter").loc[["Intercept", "x", "sigma", SD, "icc(g)"]]
    assert (np.abs(found["mean"] - [0, 1, 1, sd, sd**2 / (1 + sd**2)]) < 3.5 * found["se"]).all()
    assert found.loc[SD, "se"] < 0.05 * sd
    assert not [text for text in fit.warnings if "weighting" in text or "run short" in text]


@pytest.mark.slow
def test_rows_selected_on_their_outcome_get_pairwise_suggested():
    fit = fitted(groups.selected_on_outcome(np.random.default_rng(2)), group_weights="school")
    assert any("Use `weighting: pairwise`" in text for text in fit.warnings)


@pytest.mark.slow
def test_states_large_and_small_are_covered_by_the_intercept_plus_their_effect():
    design, covered = {"weight": "weight", "strata": "g", "psu": "psu"}, []
    for seed in range(16):
        frame, effects = groups.states(np.random.default_rng(seed))
        draws = fitted(frame, design=design, sampler={"chains": 2, "draws": 400}).draws
        sums = draws.filter(like="g[").add(draws["Intercept"], axis=0)
        covered.append((sums.quantile(0.05) < effects) & (effects < sums.quantile(0.95)))
    by_half = np.mean(covered, axis=0).reshape(2, 25).mean(axis=1)
    assert by_half == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 400))


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["auto", "double"])
def test_draws_are_joint_across_fits(weighting):
    """The same classes' two responses have intercepts whose errors go together as their class means do."""
    frame = classes().assign(weight=1.0)
    frame["other"] = frame.y + np.random.default_rng(3).normal(0, 0.8, 200)[frame.g]
    first, second = (
        fitted(frame, f"{name} ~ x + (1 | g)", weighting=weighting).draws["Intercept"] for name in ("y", "other")
    )
    means = frame[["y", "other"]].sub(0.5 * frame.x, axis=0).groupby(frame.g).mean()
    assert first.corr(second) == pytest.approx(means.y.corr(means.other), abs=0.08)


@pytest.mark.slow
def test_the_intraclass_correlation_of_a_logit_is_on_the_latent_scale():
    draws = fitted(classes().assign(weight=1.0), "yes ~ x + (1 | g)", family="bernoulli").draws
    assert draws["icc(g)"].to_numpy() == pytest.approx(draws[SD] ** 2 / (draws[SD] ** 2 + stats.logistic.var()))


@pytest.mark.slow
def test_groups_with_one_outcome_each_are_warned_of():
    frame = classes().assign(weight=1.0)
    frame["y"] = np.random.default_rng(4).random(1600) < expit(20 * np.sin(frame.g))
    assert any("only one outcome" in text for text in fitted(frame, family="bernoulli").warnings)


def test_groups_that_the_design_did_not_sample_get_no_weights():
    frame = groups.states(np.random.default_rng(0))[0]

    def method(design, **keys):
        return problem(frame, design={"weight": "weight"} | design, **keys).scheme.groupings[0].method

    assert method({"strata": "g", "psu": "psu"}) == method({"psu": "psu"}) == "none"
    assert method({"psu": "g"}) == method({}) == "sum-probabilities"
    assert method({}, group_weights="none") == "none"
    assert method({"strata": "g", "psu": "psu"}, weighting="double") == "sum-probabilities"


@pytest.mark.parametrize(
    ("make", "keys", "warned"),
    [
        (groups.noisy_weights, {"weighting": "double"}, True),
        (groups.noisy_weights, {"weighting": "single"}, True),
        (groups.noisy_weights, {"weighting": "size"}, True),
        (groups.noisy_weights, {}, False),
        (groups.self_weighting, {"weighting": "double", "group_weights": "school"}, True),
        (groups.selected_on_effects, {"weighting": "single"}, True),
        (groups.selected_on_effects, {"weighting": "double"}, False),
    ],
)
def test_a_weighting_is_doubted_where_the_weights_bias_it(make, keys, warned):
    warnings = problem(make(np.random.default_rng(0)), **keys).about.warnings
    assert any("Remove `weighting`" in say(one) for one in warnings) == warned


def test_group_terms_that_the_data_cannot_carry_are_warned_of():
    frame = classes().assign(weight=1.0, row=range(1600), year=lambda d: 2010 + 3 * d.x)
    assert "has one row" in say(problem(frame, "y ~ x + (1 | row)").about.warnings[0])
    assert "center(year)" in say(problem(frame, "y ~ year + (1 + year | g)").about.warnings[0])
    assert not problem(frame, "y ~ year + (1 + center(year) | g)").about.warnings


@pytest.mark.parametrize(
    ("formula", "keys", "reason"),
    [
        ("y ~ x + (1 | g) + (1 | trials)", {}, "crossed groupings"),
        ("y ~ s(x) + (1 | g)", {}, "splines"),
        ("trials ~ x + (1 | g)", {"family": "categorical"}, "categorical family"),
    ],
)
def test_what_cannot_be_integrated_has_a_default_and_an_error_that_names_it(formula, keys, reason):
    frame = weighted_classes()
    assert problem(frame, formula, **keys).scheme.weighting == "double-effective"
    with pytest.raises(svybayes.InputError, match=f"{reason}. Use `weighting: double-effective`"):
        problem(frame, formula, weighting="pairwise", **keys)


@pytest.mark.parametrize("seed", range(5))
def test_each_levels_weights_are_scaled_within_the_level_above(seed):
    rng = np.random.default_rng(seed)
    inner = np.unique(rng.integers(30, size=200), return_inverse=True)[1]
    outer, of_inner, rows = inner // 4, rng.lognormal(size=inner.max() + 1), rng.lognormal(size=200)
    top, middle, lowest = Nesting.of([outer, inner], [None, of_inner], rows, effective=True).powers()

    def scaled(weights, by):
        grouped = pd.Series(weights).groupby(by)
        return weights * grouped.transform(lambda w: w.sum() / (w**2).sum()).to_numpy()

    above = np.arange(len(of_inner)) // 4
    assert middle / top[above] == pytest.approx(scaled(of_inner, above))
    assert lowest / middle[inner] == pytest.approx(scaled(rows, inner))


@pytest.mark.parametrize("seed", range(5))
def test_pairs_lie_in_one_group_come_once_and_leave_no_row_out(seed):
    rng = np.random.default_rng(seed)
    codes = np.unique(rng.zipf(1.5, 300) % 40, return_inverse=True)[1]
    found = pairs(Nesting.of([codes], [None], rng.lognormal(size=300), effective=True), [False], [True], 1500)
    members = pd.Series(found.rows).groupby(found.codes[0]).agg(frozenset)
    assert members.is_unique
    assert all(len(own) <= 2 and len(set(codes[list(own)])) == 1 for own in members)
    assert set(found.rows) == set(range(300))


def test_the_largest_r_hat_of_hundreds_of_effects_may_pass_the_limit_by_chance():
    names, statistics = [f"g[{j}]" for j in range(900)], np.tile([[1.002], [1500], [1500]], 900)
    statistics[0, 7] = 1.013
    assert verdict(names, statistics, 0, 4000, np.ones(900, dtype=bool)) == ([], [])
    assert "g[7]" in say(verdict(names, statistics, 0, 4000)[1][0])
    statistics[0, 7] = 1.04
    assert "g[7]" in say(verdict(names, statistics, 0, 4000, np.ones(900, dtype=bool))[1][0])


@pytest.mark.slow
def test_the_pairwise_interval_of_a_group_sd_has_the_width_of_the_sandwich_and_leans_up():
    frame = groups.selected_on_outcome(np.random.default_rng(0))
    y, weights = (column.to_numpy().reshape(200, 5) for column in (frame.y - frame.x, frame.weight))
    first, second = np.triu_indices(5, 1)
    of_pairs = weights[:, first] * weights[:, second]
    residuals = y - np.average(y[:, first] + y[:, second], weights=of_pairs) / 2
    products = residuals[:, first] * residuals[:, second]
    variance = np.average(products, weights=of_pairs)
    log_se = np.linalg.norm((of_pairs * (products - variance)).sum(axis=1)) / of_pairs.sum() / (2 * variance)

    fit = fitted(frame, group_weights="school", weighting="pairwise", small_sample="none")
    z = 2.5 * 5 / 7  # one of the points at which the shape is set; between them it is interpolated
    lower, median, upper = np.quantile(fit.draws[SD], stats.norm.cdf([-z, 0, z]))
    sd, se = variance**0.5, variance**0.5 * log_se
    assert median == pytest.approx(sd, abs=0.25 * se)
    assert upper - lower == pytest.approx(2 * z * se, rel=0.15)
    assert upper - median > 0.98 * (median - lower)  # the pairwise likelihood's own shape leans towards zero


@pytest.mark.slow
def test_a_pairwise_sd_of_groups_with_unequal_weights_is_warned_of():
    frame = groups.selected_on_effects(np.random.default_rng(0))
    assert any("run short" in text for text in fitted(frame, weighting="pairwise").warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "formula", "truth"),
    [
        (groups.marked_schools, f"{LINE} + (1 | marker)", {"Intercept": 0, "x": 1, "sd(marker:Intercept)": 0.5}),
        (groups.curved_schools, "y ~ s(x) + (1 | g)", {}),
    ],
)
def test_the_default_for_crossed_terms_and_splines_finds_the_truth(make, formula, truth):
    frame, truth = make(np.random.default_rng(1), groups=400), truth | {"sigma": 1, SD: 0.5}
    keys = {"design": BY_GROUP, "group_weights": {"g": "school"}, "sampler": {"chains": 2, "draws": 500}}
    fit = svybayes.fit(frame, formula, **keys)
    found = fit.estimates.set_index("parameter").loc[list(truth)]
    assert fit.results[0].details["weighting"] == "double-effective"
    assert (np.abs(found["mean"] - list(truth.values())) < 3.5 * found["se"]).all()
    assert found.loc[SD, "se"] < 0.04
