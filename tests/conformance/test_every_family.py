"""Every family in `FAMILIES` has one answer, however it is reached. The kinds of design are dealt out among them.

Every fit has half of the survey's rows, so that a family is compiled once.
"""

from functools import cache
from itertools import cycle, islice

import jax
import numpy as np
import pandas as pd
import pytest
from surveys import DESIGNS, IMPUTED, assert_same, imputations, jackknife, rubin, stacked, survey, table

import svybayes
from svybayes.models.families import FAMILIES, Response, family_of
from svybayes.models.formulas.parsing import parse_formula
from svybayes.study import Analysis
from svybayes.study.keys.families import MeasurementKeys

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]
CASES = list(islice(zip(cycle(FAMILIES), cycle(DESIGNS)), max(len(FAMILIES), len(DESIGNS))))
# Other links, and responses that are measured imperfectly.
VARIANTS = {
    "log-binomial": {"family": "bernoulli", "link": "log"},
    "ordered-probit": {"family": "ordinal", "link": "probit"},
    "censored": {"family": "lognormal", "censored": {"below": 1, "above": 9}},
    "misclassified": {"family": "bernoulli", "misclassification": {"sensitivity": 0.9, "specificity": 0.95}},
}
CASES += zip(VARIANTS, ["clustered", "calibrated-clustered", "built-about-full", "published-about-full"], strict=True)


def keys_named(name):
    return VARIANTS.get(name, {"family": name})


def family_named(name):
    return family_of(Analysis(name="a", formula="y ~ 1", **keys_named(name)))


def formula_of(family):
    return f"{'Surv(times, died)' if family.survival else family.support} ~ x + t"


def fit(name, design, frame=None, **keys):
    family, keys = family_named(name), keys if "by" in keys else {"domain": "sex = 1"} | keys
    keys |= {"margins": ["t"]} | ({"times": [0.5]} if family.survival else {})
    frame = survey() if frame is None else frame
    return svybayes.fit(frame, formula_of(family), design=DESIGNS[design], **keys_named(name), **keys)


usual = cache(fit)
every_family = pytest.mark.parametrize(("name", "design"), CASES)


def slopes(rows):
    return rows[rows.index.str.fullmatch(r"(.*:)?[xt]")]


def maximum_likelihood(name, frame, rows, start):
    """The slopes as a function of the weights, by Newton's method on the family's density alone."""
    own, ones = frame[rows].astype(float), np.ones(rows.sum())
    family, limits = family_named(name), MeasurementKeys(censored=keys_named(name).get("censored")).censored
    outcome = family.read(Response(parse_formula(formula_of(family)), own, ones, 0 * ones, censored=limits))
    order = np.arange(len(own)) if (order := family.order(outcome.y)) is None else order
    x, y = np.c_[ones, own.x, own.t][order, int(not family.intercept) :], family.finish(outcome.y[:, order])
    names = [prefix + term for prefix in outcome.predictors for term in ["Intercept", "x", "t"][-x.shape[1] :]]
    start, count = start[[*names, *(scalar.name for scalar in outcome.auxiliary)]].to_numpy(), len(names)

    @jax.jit
    @jax.grad
    def gradient(theta, weights):
        return family.log_likelihood(theta[:count].reshape(-1, x.shape[1]) @ x.T, theta[count:], y, weights)

    def climb(theta, weights):
        steps = 1e-5 * np.eye(len(theta))
        for _ in range(50):
            slope = np.asarray(gradient(theta, weights))
            step = np.linalg.solve([(slope - np.asarray(gradient(theta + h, weights))) / 1e-5 for h in steps], slope)
            theta = theta + step
            if np.abs(step).max() < 1e-5:
                return theta
        raise AssertionError("the likelihood has no maximum near the estimate")

    start = climb(start, frame.w.to_numpy()[rows][order])
    places = [j for j, name in enumerate(names) if not name.endswith("Intercept")]
    return lambda weights: climb(climb(start, weights[rows][order]), weights[rows][order])[places]


@every_family
def test_the_slopes_have_the_standard_errors_of_a_recomputing_jackknife(name, design):
    frame, rows = survey(), table(usual(name, design))
    with jax.enable_x64(True):
        estimate = maximum_likelihood(name, frame, (frame.sex == 1).to_numpy(), rows["mean"])
        value, se = jackknife(frame, DESIGNS[design], estimate)
    expected = pd.DataFrame({"mean": value, "se": se})
    assert_same(slopes(rows), expected, ["se"], room=0.05)
    assert_same(slopes(rows), expected, ["mean"], room=0.15)
    assert ((rows.lower < rows["mean"]) & (rows["mean"] < rows.upper)).all()
    assert rows.unreliable.isna().all()


@every_family
def test_a_subgroup_equals_the_domain(name, design):
    """Each fit has its own random numbers, which move what is read from draws, such as an interval."""
    found, expected = table(fit(name, design, by="sex"), "sex=1"), table(usual(name, design))
    assert list(found.index) == list(expected.index)
    assert_same(slopes(found), slopes(expected), ["mean", "se", "df"], room=0.01)
    assert_same(found, expected, ["mean", "se", "df"], room=0.1)


@every_family
def test_the_order_of_the_rows_the_units_and_the_seed_change_nothing(name, design):
    frame = survey().sample(frac=1, random_state=0)
    found = table(fit(name, design, frame.assign(x=frame.x * 1e6), sampler={"seed": 2}))
    expected = table(usual(name, design))
    found.loc[found.index.str.fullmatch(r"(.*:)?x"), ["mean", "se", "lower", "upper"]] *= 1e6
    assert_same(slopes(found), slopes(expected), ["mean", "se", "df"], room=0.01)
    assert_same(found, expected, ["mean", "se", "df"], room=0.1)


def assert_comparisons_are_contrasts(fitted):
    rows = table(fitted)
    compared = rows[rows.kind.isin(["difference", "ratio"])]
    contrasts, word = {}, "survival" if "survival" in set(rows.kind) else "margin"
    for name, kind in compared.kind.items():
        top, bottom = (name.replace(kind, word).replace("t=1 vs 0", level) for level in ("t=1", "t=0"))
        contrasts[f"own {name}"] = f"`{top}` {'/' if kind == 'ratio' else '-'} `{bottom}`"
    assert_same(fitted.contrast(contrasts), compared)
    for prefix in {name.removesuffix("t") for name in slopes(rows).index if name.endswith("t")}:
        assert_same(fitted.contrast(f"`{prefix}t` + `{prefix}x` - `{prefix}x`"), rows.loc[f"{prefix}t"])


def assert_shares_sum_to_one(fitted):
    for level in (0, 1):
        names = [name for name in fitted.draws if name.endswith(f"margin(t={level})")]
        assert table(fitted)["mean"][names].sum() == pytest.approx(1)
        assert np.allclose(fitted.draws[names].sum(axis=1), 1)


@every_family
def test_a_difference_and_a_ratio_of_margins_equal_the_contrasts(name, design):
    assert_comparisons_are_contrasts(usual(name, design))
    if family_named(name).support == "categories":
        assert_shares_sum_to_one(usual(name, design))


@every_family
def test_imputations_are_pooled_by_rubins_rules_and_so_are_contrasts(name, design):
    frames = [survey(), *imputations(survey(), ["x"], 1)]
    fitted, each = fit(name, design, stacked(frames), **IMPUTED), [usual(name, design), fit(name, design, frames[1])]
    assert_same(slopes(table(fitted)), slopes(rubin([table(one) for one in each])), ["mean", "se"], room=0.01)
    assert_comparisons_are_contrasts(fitted)
    if family_named(name).support == "categories":
        assert_shares_sum_to_one(fitted)
