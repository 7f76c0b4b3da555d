"""Average effects, mediation and attributable fractions, against R and against recomputing them under other weights."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohort import cohort
from fitting_methods import CLUSTERED, built, fitted
from scipy import stats
from scipy.special import expit

from svybayes.errors import InputError
from svybayes.models.estimates.e_values import e_values
from svybayes.reports.words.headlines import headlines

R = json.loads((Path(__file__).parents[2] / "oracles" / "effects.json").read_text())
SPLIT = ["natural_direct(t)", "natural_indirect(t)", "total_effect(t)"]
MEDIATION = {"treatment": "t", "mediator": "m ~ t + x"}
FAMILY = {"level": "gaussian", "ill": "bernoulli"}


@cache
def _sample():
    """As tests/oracles/effects.R makes it."""
    d, i = cohort(), np.arange(1200)

    def uniform(k):
        return np.sin(i**2 * k + i) * 1e4 % 1

    d["t"] = (uniform(0.13) < expit(0.8 * d.x + 0.5 * (d.sex == 2) - 0.6)) * 1
    d["m"] = (0.6 * d.t + 0.3 * d.x + stats.norm.ppf(0.001 + 0.998 * uniform(0.17))).round(6)
    d["habit"] = (uniform(0.19) < expit(d.t + 0.4 * d.x - 0.5)) * 1
    shift = 0.4 * d.t + 0.5 * d.m + 0.3 * d.t * d.m + 0.7 * d.habit
    return d.assign(level=(d.y + shift).round(6), ill=(uniform(0.29) < expit(0.6 * d.x + shift - 1.2)) * 1)


def sample():
    return _sample().copy()


def fit(formula, frame=None, **keys):
    keys = {"design": CLUSTERED, "family": FAMILY.get(formula.split()[0], "gaussian")} | keys
    return fitted(sample() if frame is None else frame, formula, **keys)


def regression(columns, y, w, logistic=False):
    """A function that predicts from the same columns of other rows."""
    x, b = np.column_stack([np.ones(len(y)), *columns]), np.zeros(len(columns) + 1)
    link = expit if logistic else np.asarray
    for _ in range(8 if logistic else 1):
        mean = link(x @ b)
        b = b + np.linalg.solve((x.T * w * (mean * (1 - mean) if logistic else 1)) @ x, x.T @ (w * (y - mean)))
    return lambda own: link(b[0] + sum(c * column for c, column in zip(b[1:], own, strict=True)))


def jackknifed(statistic, d, reweighted=lambda w: w):
    """Every model is fitted again without each PSU."""
    w, psu, stratum = (d[name].to_numpy() for name in ("w", "psu", "stratum"))
    each = [statistic(reweighted(w * (psu != k) * np.where(stratum == k // 3, 1.5, 1))) for k in range(60)]
    value = statistic(reweighted(w))
    return value, np.sqrt(2 / 3 * ((np.array(each) - value) ** 2).sum(axis=0))


def assert_agrees(rows, value, se, spread=0.04):
    assert (rows["mean"].to_numpy() - value) / se == pytest.approx(0, abs=0.15)
    assert rows["se"].to_numpy() == pytest.approx(se, rel=spread)


def average_effect(d, response, estimand, method):
    y, t, x, female = (own.to_numpy() * 1.0 for own in (d[response], d.t, d.x, d.sex == 2))

    def statistic(w):
        model = regression([t, x, t * x, female], y, w, response == "ill")
        chance, found = regression([x, female], t, w, True)([x, female]), []
        for arm, factor in enumerate([(1 - t) / (1 - chance), t / chance]):
            predicted = model([arm, x, arm * x, female]) * (method != "ipw")
            rest = np.average(y - predicted, weights=w * factor * (chance if estimand == "att" else 1))
            found.append(
                np.average(predicted, weights=w * t if estimand == "att" else w) + rest * (method != "standardise")
            )
        return np.array([*found, found[1] - found[0]])

    return statistic


def test_the_sample_is_rs():
    assert sample()[list(R["sums"])].sum().to_dict() == pytest.approx(R["sums"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["standardise", "ipw", "aipw"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("response", FAMILY)
def test_an_effect_agrees_with_the_jackknife_and_marginaleffects(response, estimand, method):
    effect = {"treatment": "t", "estimand": estimand, "method": method}
    found, rows = fit(f"{response} ~ t * x + C(sex)", effect=effect)
    names = ["potential_mean(t=0)", "potential_mean(t=1)", "effect(t)"]
    assert_agrees(rows.loc[names], *jackknifed(average_effect(sample(), response, estimand, method), sample()))
    if method == "standardise":
        assert_agrees(
            rows.loc[["effect(t)"]], **dict(zip(("value", "se"), R[f"{response} {estimand}"].values(), strict=True))
        )
    row = rows.loc["effect(t)"]
    assert (row.upper - row.lower) / 2 == pytest.approx(2.02 * row.se, rel=0.1)
    p_value = found.tests.set_index("term").p_value["effect(t)"]
    assert p_value == pytest.approx(2 * stats.t.sf(abs(row["mean"]) / row.se, 40))
    assert not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("mediator", ["m", "habit"])
@pytest.mark.parametrize("response", FAMILY)
def test_mediation_agrees_with_the_jackknife_and_r(response, mediator):
    d = sample()
    y, t, x, m = (d[name].to_numpy() * 1.0 for name in (response, "t", "x", mediator))
    nodes, masses = np.polynomial.hermite_e.hermegauss(12)

    def statistic(w):
        model, second = (
            regression([t, m, t * m, x], y, w, response == "ill"),
            regression([t, x], m, w, mediator == "habit"),
        )
        spread, means = np.sqrt(np.average((m - second([t, x])) ** 2, weights=w)), []
        for arm, other in ((0, 0), (1, 0), (1, 1)):
            mean = second([other, x])
            each = [(0, 1 - mean), (1, mean)]
            if mediator == "m":
                each = zip(mean + spread * nodes[:, None], masses / masses.sum(), strict=True)
            means.append(np.average(sum(mass * model([arm, own, arm * own, x]) for own, mass in each), weights=w))
        direct, indirect = np.diff(means)
        return np.array([direct, indirect, direct + indirect, indirect / (direct + indirect)])

    rows = fit(f"{response} ~ t * {mediator} + x", mediation={"treatment": "t", "mediator": f"{mediator} ~ t + x"})[1]
    assert_agrees(rows.loc[[*SPLIT, "share_mediated(t)"]], *jackknifed(statistic, d), spread=0.05)
    own = rows.loc[SPLIT]
    assert ((own["mean"] - R[f"{response} {mediator}"]["mean"]) / own.se).to_numpy() == pytest.approx(0, abs=0.15)
    assert ((own.upper - own.lower) / 2).to_numpy() == pytest.approx(2.02 * own.se.to_numpy(), rel=0.1)


def test_a_lognormal_mediator_is_a_normal_one_by_another_name():
    def split(term, name, **keys):
        mediation = {"treatment": "t", "mediator": f"{name} ~ t + x", **keys}
        return fit(f"ill ~ t * {term} + x", sample().assign(dose=lambda d: np.exp(d.m)), mediation=mediation)[1].loc[
            SPLIT
        ]

    plain = split("m", "m")
    assert_agrees(split("log(dose)", "dose", family="lognormal"), plain["mean"].to_numpy(), plain.se.to_numpy(), 0.01)


def test_attributable_fractions_agree_with_the_jackknife():
    d = sample()
    y, t, age, b, c = (own.to_numpy() * 1.0 for own in (d.ill, d.t, d.age, d.race == "b", d.race == "c"))

    def statistic(w):
        model = regression([t, age, b, c], y, w, True)
        return np.array([1 - w @ model(own) / (w @ y) for own in ([0, age, b, c], [t, 20, b, c], [t, age, 1, 0])])

    asked = ["t", {"variable": "age", "reference": 20}, {"variable": "race", "reference": "b"}]
    rows = fit("ill ~ t + age + race", attributable=asked)[1]
    assert_agrees(rows[rows.kind == "fraction"], *jackknifed(statistic, d))


@pytest.mark.slow
def test_one_effect_by_several_roads_has_one_answer():
    contrasts = {
        "gap": "`potential_mean(t=1)` - `potential_mean(t=0)`",
        "ratio": "`potential_mean(t=1)` / `potential_mean(t=0)`",
    }
    rows = fit("ill ~ t * x + C(sex)", effect="t", margins=["t"], contrasts=contrasts)[1][
        ["mean", "se", "lower", "upper"]
    ]
    for own, *others in (("effect(t)", "difference(t=1 vs 0)", "gap"), ("effect_ratio(t)", "ratio(t=1 vs 0)", "ratio")):
        assert rows.loc[others].to_numpy() == pytest.approx(np.tile(rows.loc[own], (2, 1)))
    turned = fit("ill ~ t * x + C(sex)", effect={"treatment": "t", "at": [1, 0]})[1]
    assert turned.loc["effect(t)", "lower"] == pytest.approx(-rows.upper["effect(t)"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipw", "aipw"])
@pytest.mark.parametrize("setting", ["domain", "by", "replicates", "calibrated", "nonresponse"])
def test_an_effect_follows_the_design(setting, method):
    d, keys, inside = sample(), {}, np.ones(1200)
    old, kept = (d.age >= 40).to_numpy(), np.arange(1200) % 4 > 0
    d = d.assign(old=old * 1, kept=kept * 1)

    def reweighted(w):
        if setting == "calibrated":
            return w * np.where(d.t, 20_000 / (w @ d.t), 16_000 / (w @ (1 - d.t)))
        if setting == "nonresponse":
            return w * kept * (np.bincount(old, w) / np.bincount(old, w * kept))[old * 1]
        return w * inside

    if setting in ("domain", "by"):
        keys, inside = {"domain": "age >= 40"} if setting == "domain" else {"by": "old"}, old
    elif setting == "replicates":
        d = d.assign(**{f"r{k}": d.w * (d.psu != k) * np.where(d.stratum == k // 3, 1.5, 1) for k in range(60)})
        keys = {"design": {"weight": "w", "replicates": {"columns": "r[0-9]+", "scale": 2 / 3}}}
    elif setting == "calibrated":
        keys = {"design": CLUSTERED | {"calibrate": {"totals": {"t": {0: 16_000, 1: 20_000}}}}}
    else:
        keys = {"design": CLUSTERED | {"steps": [{"nonresponse": {"responded": "kept = 1", "by": ["old"]}}]}}
    rows = fit("level ~ t * x + C(sex)", d, effect={"treatment": "t", "method": method}, **keys)[1]
    rows = rows[rows.subgroup == "old=1"] if setting == "by" else rows
    expected = jackknifed(average_effect(d, "level", "ate", method), d, reweighted)
    assert_agrees(rows[rows.kind.isin(["potential-mean", "effect"])], *expected, spread=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{"effect": {"treatment": "t", "method": "aipw"}, "attributable": "t"}, {"mediation": MEDIATION}],
    ids=["effect", "mediation"],
)
def test_imputations_are_pooled_before_the_e_values(keys):
    rng, d = np.random.default_rng(3), sample()
    each = [d.assign(x=d.x + 0.5 * rng.normal(size=1200)) for _ in range(3)]
    wide = d.drop(columns="x").assign(**{f"x{k}": own.x for k, own in enumerate(each)})
    found, rows = fit("ill ~ t + m + x", wide, imputations={"variables": {"x": "x[0-9]"}}, **keys)
    alone = [fit("ill ~ t + m + x", own, **keys) for own in each]
    names = rows.index[rows.kind.isin(["effect", "fraction"])]
    means, se = (np.array([own.loc[names, column] for _, own in alone]) for column in ("mean", "se"))
    total = (se**2).mean(axis=0) + 4 / 3 * means.var(axis=0, ddof=1)
    assert_agrees(rows.loc[names], means.mean(axis=0), np.sqrt(total), 0.02)
    ratio = rows[rows.kind == "effect-ratio"].iloc[0]
    assert ratio.e_value_limit == pytest.approx(ratio.lower + np.sqrt(ratio.lower * (ratio.lower - 1)))
    gaps = np.mean([own.table("balance").difference for own, _ in alone], axis=0)
    assert found.table("balance").difference.to_numpy() == pytest.approx(gaps)


@pytest.mark.slow
def test_e_values():
    """The first is the worked example of VanderWeele and Ding (2017)."""
    found = e_values(np.array([3.9, 1 / 3.9, 1.2]), np.array([1.8, 1 / 8.7, 0.9]), np.array([8.7, 1 / 1.8, 1.6]))
    assert np.array(found) == pytest.approx(np.array([[7.26, 7.26, 1.69], [3, 3, 1]]), abs=0.005)
    d, row = sample(), fit("level ~ t + x", effect="t")[1].loc["effect(t)"]
    ratio = np.exp(0.91 * row["mean"] / np.sqrt(np.cov(d.level, aweights=d.w, ddof=0)))
    assert row.e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


@pytest.mark.slow
def test_balance_and_overlap():
    d = sample()
    found = fit("level ~ t", effect={"treatment": "t", "method": "ipw", "propensity": "x + race"})[0]
    table, groups = found.table("balance"), [own for _, own in d.groupby("t")]
    assert table.category.fillna("").tolist() == ["", "a", "b", "c"]
    means = [np.average(own.x, weights=own.w) for own in groups]
    spread = np.sqrt(np.mean([np.cov(own.x, aweights=own.w, ddof=0) for own in groups]))
    assert table.difference[0] == pytest.approx((means[1] - means[0]) / spread)
    assert table.difference[0] > 0.4 and table.difference_weighted.abs().max() < 0.03
    overlap = found.table("overlap")
    middles, share = (overlap.lower + overlap.upper) / 2, np.average(d.t, weights=d.w)
    assert middles @ (share * overlap.treated + (1 - share) * overlap.untreated) == pytest.approx(share, abs=1e-3)


def codes(formula, frame, **keys):
    return {one.code for one in built(frame, formula, CLUSTERED, **keys).about.warnings}


@pytest.mark.slow
def test_doubts_are_raised():
    d, rng = sample(), np.random.default_rng(0)
    steep = d.assign(t=(rng.random(1200) < expit(4 * d.x)) * 1)
    assert "poor-overlap" in codes("level ~ t + x", steep, effect="t")
    assert not codes("level ~ t + x", d.assign(t=(rng.random(1200) < 0.03) * 1), effect="t")  # rare is not poor
    bent = d.assign(t=(rng.random(1200) < expit(2 * d.x - 1)) * 1)
    assert "imbalance-left" in codes(
        "level ~ t + x", bent, effect={"treatment": "t", "method": "aipw", "propensity": "age"}
    )
    assert codes("level ~ sex + x", d, effect="sex") == {"untreated-level-guessed"}
    assert not codes("level ~ sex + x", d, effect={"treatment": "sex", "at": [2, 1]})
    assert codes("level ~ t", d, effect="t") == {"effect-without-confounders"}
    assert codes("level ~ t + m + x", d, mediation={"treatment": "t", "mediator": "m ~ t"}) == {"confounders-differ"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["standardise", "ipw", "aipw"])
def test_a_group_that_is_never_treated_spoils_the_average_effect_but_not_that_on_the_treated(method):
    d = sample().assign(t=lambda own: own.t * (own.race != "c"))
    for estimand in ("ate", "att"):
        found, rows = fit("level ~ t + x + race", d, effect={"treatment": "t", "method": method, "estimand": estimand})
        assert pd.notna(rows.unreliable["effect(t)"]) == (estimand == "ate")
        assert any("overlap" in text for text in found.warnings) == (estimand == "ate")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["standardise", "ipw", "aipw"])
def test_an_arm_without_events_is_flagged_and_withheld(method):
    d = sample().assign(ill=lambda own: own.ill * own.t * (own.index % 9 == 0))
    found, rows = fit("ill ~ t + x", d, effect={"treatment": "t", "method": method}, attributable="t")
    assert rows.unreliable[["effect(t)", "attributable(t)"]].notna().all()
    assert rows.upper["potential_mean(t=0)"] > 0.002
    shown = found.summary(suppress=True).tables
    assert not any("Balance" in table.title for table in shown)
    effect = next(line for line in shown[0].lines if line.label == "Average effect, difference")
    assert [str(cell) for cell in effect.cells if str(cell)] == ["*"]


@pytest.mark.slow
def test_a_share_of_an_effect_that_may_be_zero_is_flagged():
    rows = fit("age ~ t + m", mediation={"treatment": "t", "mediator": "m ~ t"})[1]
    assert "holds zero" in rows.unreliable["share_mediated(t)"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("level ~ x", {"effect": "t"}, "not among the formula's covariates"),
        ("level ~ race + x", {"effect": "race"}, "Say which two to compare"),
        ("level ~ race + x", {"effect": {"treatment": "race", "at": ["a", "b"], "method": "ipw"}}, "Keep those rows"),
        ("level ~ t", {"effect": {"treatment": "t", "method": "ipw"}}, "needs the confounders"),
        ("level ~ t", {"effect": {"treatment": "t", "propensity": "x + level"}}, "and not level"),
        ("Surv(time, died) ~ t", {"effect": "t", "family": "cox"}, "ask for `margins`"),
        ("Surv(time, died) ~ 1", {"effect": "t", "family": "cox"}, "Kaplan-Meier"),
        ("level ~ t + m", {"mediation": {"treatment": "t", "mediator": "m ~ x"}}, "model on the treatment"),
        ("level ~ t + x", {"mediation": {"treatment": "t", "mediator": "m ~ t"}}, "'m' is not among"),
        ("level ~ t + I(m > 0)", {"mediation": {"treatment": "t", "mediator": "m ~ t"}}, "in steps"),
        ("level ~ t + log(age)", {"mediation": {"treatment": "t", "mediator": "age ~ t"}}, "family: lognormal"),
        ("level ~ t + race", {"mediation": {"treatment": "t", "mediator": "race ~ t"}}, "number or has two levels"),
        ("level ~ t + m + x", {"mediation": MEDIATION, "effect": "t"}, "read `total_effect`"),
        ("level ~ t", {"attributable": "t"}, "family: bernoulli"),
        ("ill ~ age", {"attributable": "age", "family": "bernoulli"}, "which one means no exposure"),
    ],
)
def test_mistakes_are_named_before_sampling(formula, keys, words):
    with pytest.raises(InputError, match=words):
        built(sample(), formula, CLUSTERED, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["effect", "mediation"])
def test_a_subgroups_second_model_loses_a_term_that_is_constant_there(key):
    def asked(terms):
        effect = {"treatment": "t", "method": "ipw", "propensity": terms}
        return {key: effect if key == "effect" else {"treatment": "t", "mediator": f"m ~ t + {terms}"}}

    found, rows = fit("level ~ t + m + x + C(sex)", by="sex", **asked("x + C(sex)"))
    rows = rows.query("subgroup == 'sex=2' and kind == 'effect'")
    alone = fit("level ~ t + m + x", domain="sex = 2", **asked("x"))[1].loc[rows.index]
    assert_agrees(rows, alone["mean"].to_numpy(), alone.se.to_numpy(), 0.01)
    first = headlines(found._report())[0]
    assert first.subject.startswith("The effect of t on level") and "causal only" in first.lines[-1]
