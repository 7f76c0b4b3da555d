"""Every statistic in `STATISTICS` has one answer under every kind of design, however it is reached."""

from functools import cache, partial
from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surveys import DESIGNS, IMPUTED, assert_same, calibration, imputations, jackknife, rubin, stacked, survey, table

import svybayes
from svybayes.models.estimands.distribution import density
from svybayes.models.estimands.estimand import Domain
from svybayes.models.estimands.statistics import STATISTICS
from svybayes.models.problem import Adjustment

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PROBABILITY = 0.4
DOMAIN = "z > -0.5 AND c <> 7"  # it lacks a whole PSU
every_design = pytest.mark.parametrize("design", DESIGNS)


def designs(start):
    """A third of them. The three starts cover all."""
    return pytest.mark.parametrize("design", list(DESIGNS)[start::3])


def columns_of(statistic):
    names = cycle(["categories", "band"] if statistic.categorical else ["positive", "other"])
    return [next(names) for _ in range(statistic.variables)]


ENTRIES = {
    kind: f"{kind}({', '.join([*columns_of(statistic), *[str(PROBABILITY)] * statistic.probability])})"
    for kind, statistic in STATISTICS.items()
}


def describe(design, frame=None, entries=None, **keys):
    frame = survey() if frame is None else frame
    return svybayes.describe(frame, entries or list(ENTRIES.values()), design=DESIGNS[design], **keys)


@cache
def in_domain(design):
    return describe(design, domain=DOMAIN)


@cache
def by_sex(design):
    return describe(design, by="sex")


def of_kind(rows, kind):
    return rows[rows.index.str.startswith(f"{kind}(")]


def point_estimate(kind, frame, rows, names):
    """The statistic as a function of the weights, under a design that has no variance to give."""
    statistic, count = STATISTICS[kind], int(rows.sum())
    values = [frame[name].to_numpy()[rows] for name in columns_of(statistic)] + [PROBABILITY] * statistic.probability
    nothing = SimpleNamespace(df=0, unit=np.zeros(count, dtype=int), share=np.zeros(1))
    nothing.shared, nothing.exact, nothing.replicates = lambda scores: 0 * scores[:1], lambda _: None, lambda _: None
    adjustment, everyone = Adjustment(nothing, False, 0), np.ones(count, dtype=bool)
    return lambda weights: statistic.estimate(Domain(adjustment, weights[rows], everyone), names, *values).value


def woodruff(frame, design, rows, df):
    """A quantile moves in steps, so the jackknife is that of the share at or below it."""
    y = frame.positive.to_numpy()[rows]
    weights = calibration(frame, design)(frame.w.to_numpy())[rows]

    def at(share):
        return np.quantile(y, share, weights=weights, method="inverted_cdf")

    below = y <= at(PROBABILITY)
    share, se = jackknife(frame, design, lambda own: np.array([np.average(below, weights=own[rows])]))
    t = stats.t.ppf(0.975, df)
    return at([PROBABILITY]), (at(share + t * se) - at(share - t * se)) / (2 * t)


def tails(function, frame, design, rows, _):
    """The value counts whole rows. The jackknife is that of the Lorenz curve, which is a line between them."""
    order = np.argsort(frame.positive.to_numpy()[rows])
    y, weights = frame.positive.to_numpy()[rows][order], calibration(frame, design)(frame.w.to_numpy())[rows][order]

    def smooth(own):
        own = own[rows][order]
        bottom, rest, whole = np.interp(
            [PROBABILITY, 1 - PROBABILITY, 1], np.cumsum(own) / own.sum(), np.cumsum(own * y)
        )
        return np.array([function(whole, whole - rest, bottom)])

    low, high = np.quantile(y, [PROBABILITY, 1 - PROBABILITY], weights=weights, method="inverted_cdf")
    value = function(weights @ y, weights @ (y * (y > high)), weights @ (y * (y <= low)))
    return [value], jackknife(frame, design, smooth)[1]


def poverty_rate(frame, design, rows, _):
    """The share below the line, and what the error of the share below the median adds to it."""
    y, weights = frame.positive.to_numpy()[rows], calibration(frame, design)(frame.w.to_numpy())[rows]
    median = np.quantile(y, 0.5, weights=weights, method="inverted_cdf")
    poor, lower = y < PROBABILITY * median, y <= median
    slope = PROBABILITY * density(y, weights, PROBABILITY * median) / density(y, weights, median)

    def rate(own):
        moved = own[rows] @ (lower - np.average(lower, weights=weights)) / weights.sum()
        return np.array([np.average(poor, weights=own[rows]) - slope * moved])

    return jackknife(frame, design, rate)


# A statistic that is no smooth function of the weights needs its own way to the right answer.
IN_STEPS = {"quantile": woodruff, "poverty_rate": poverty_rate}
IN_STEPS |= {"top_share": partial(tails, lambda whole, top, _: top / whole)}
IN_STEPS |= {"share_ratio": partial(tails, lambda _, top, bottom: top / bottom)}


@pytest.mark.parametrize("kind", STATISTICS)
@pytest.mark.parametrize(
    "design", [pytest.param(name, marks=[pytest.mark.slow] * ("unclustered" in name)) for name in DESIGNS]
)
def test_the_standard_error_is_that_of_a_recomputing_jackknife(design, kind):
    frame, found = survey(), of_kind(table(in_domain(design)), kind)
    rows = ((frame.z > -0.5) & (frame.c != 7)).to_numpy()
    if kind in IN_STEPS:
        value, se = IN_STEPS[kind](frame, DESIGNS[design], rows, found.df.iloc[0])
    else:
        value, se = jackknife(frame, DESIGNS[design], point_estimate(kind, frame, rows, list(found.index)))
    assert found["mean"].to_numpy() == pytest.approx(value, rel=1e-8)
    assert found["se"].to_numpy() == pytest.approx(se, rel=1e-4)


@every_design
def test_intervals_hold_their_estimates_and_agree_with_the_draws(design):
    fitted = in_domain(design)
    rows, ends = table(fitted), fitted.draws.quantile([0.025, 0.975]).T.set_axis(["lower", "upper"], axis=1)
    assert ((rows.lower < rows["mean"]) & (rows["mean"] < rows.upper)).all()
    assert_same(ends, rows, ["lower", "upper"], room=0.3)
    assert rows.unreliable.isna().all()


@pytest.mark.slow
@every_design
def test_a_subgroup_equals_the_domain(design):
    alone = describe(design, domain="sex = 1")
    own = [
        name for name in alone.draws if not STATISTICS[name.partition("(")[0]].common
    ]  # a poverty line is everyone's
    assert_same(table(by_sex(design), "sex=1").loc[own], table(alone).loc[own])
    assert np.allclose(by_sex(design).draws.loc["sex=1", own], alone.draws[own])


@designs(0)
def test_rows_without_the_variables_are_outside_the_domain(design):
    frame = survey()
    variables = list({name for statistic in STATISTICS.values() for name in columns_of(statistic)} - {"band"})
    frame[variables] = frame[variables].mask((frame.z <= -0.5) | (frame.c == 7), axis=0)
    found = table(describe(design, frame, [*ENTRIES.values(), "mean(x)"]))
    assert_same(found.drop("mean(x)"), table(in_domain(design)))


@pytest.mark.slow
@designs(1)
@pytest.mark.parametrize("kind", STATISTICS)
def test_an_entry_is_the_same_alone_and_beside_others(design, kind):
    alone, among = describe(design, entries=[ENTRIES[kind]], by="sex"), by_sex(design)
    assert_same(table(alone, "sex=0"), of_kind(table(among, "sex=0"), kind))
    assert np.allclose(alone.draws, among.draws[alone.draws.columns])
    assert len(alone.tests) == STATISTICS[kind].compared
    assert alone.tests.p_value.tolist() == pytest.approx(
        among.tests.p_value[among.tests.entry == ENTRIES[kind]].tolist()
    )


@designs(2)
def test_the_order_of_the_rows_changes_nothing(design):
    shuffled = describe(design, survey().sample(frac=1, random_state=0), by="sex")
    assert_same(shuffled.estimates, by_sex(design).estimates, ["mean", "se", "df"])
    assert shuffled.tests.p_value.tolist() == pytest.approx(by_sex(design).tests.p_value.tolist())


@pytest.mark.slow
@designs(0)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(design, unit):
    frame, usual = survey(), by_sex(design)
    changed = describe(design, frame.assign(positive=frame.positive * unit), by="sex")
    rows, factors = changed.estimates.copy(), changed.estimates["mean"] / usual.estimates["mean"]
    powers = np.log(factors) / np.log(unit)
    assert powers.to_numpy() == pytest.approx(powers.round(), abs=1e-9)
    rows[["mean", "se", "lower", "upper"]] = rows[["mean", "se", "lower", "upper"]].div(factors, axis=0)
    assert_same(rows, usual.estimates)
    assert changed.tests.p_value.tolist() == pytest.approx(usual.tests.p_value.tolist())


def contrasts_between_the_sexes(names):
    forms = {"gap": "{0}['sex=1'] - {0}['sex=0']", "ratio": "{0}['sex=1'] / {0}['sex=0']"}
    return {f"{what} of {name}": form.format(f"`{name}`") for what, form in forms.items() for name in names}


@pytest.mark.slow
@designs(1)
def test_the_seed_changes_no_standard_error(design):
    one, other = by_sex(design), describe(design, by="sex", sampler={"seed": 2})
    contrasts = contrasts_between_the_sexes(one.estimates.parameter)
    assert not np.allclose(one.draws, other.draws)
    assert_same(other.estimates, one.estimates, ["mean", "se", "df"])
    assert_same(other.contrast(contrasts), one.contrast(contrasts), ["mean", "se", "df"])


@pytest.mark.slow
@pytest.mark.parametrize("design", [name for name in DESIGNS if "unclustered" not in name][::2])
@pytest.mark.parametrize("kind", [kind for kind in STATISTICS if kind not in IN_STEPS])
def test_a_difference_between_subgroups_has_the_jackknifes_standard_error(design, kind):
    frame, names = survey(), list(of_kind(table(by_sex(design), "sex=0"), kind).index)
    men, women = (point_estimate(kind, frame, (frame.sex == sex).to_numpy(), names) for sex in (0, 1))
    value, se = jackknife(frame, DESIGNS[design], lambda weights: women(weights) - men(weights))
    found = by_sex(design).contrast(contrasts_between_the_sexes(names))[: len(names)]
    assert_same(found, pd.DataFrame({"mean": value, "se": se}), ["mean", "se"], room=1e-4)


@pytest.mark.slow
@designs(2)
def test_a_contrast_of_one_estimate_is_that_estimate(design):
    fitted = in_domain(design)
    assert_same(fitted.contrast({f"same {name}": f"`{name}`" for name in fitted.draws}), table(fitted))
    nothing = fitted.contrast({f"nothing {name}": f"`{name}` - `{name}`" for name in fitted.draws})
    assert (nothing[["mean", "se", "lower", "upper"]] == 0).all(axis=None)


@pytest.mark.slow
@every_design
@pytest.mark.parametrize("imputed", [False, True], ids=["observed", "imputed"])
def test_a_contrast_equals_the_direct_estimate(design, imputed):
    """The part that is taken away is rare and skewed, and has most of the variance of the whole."""
    frame = stacked(imputations(survey(), ["positive", "real"])) if imputed else survey()
    frame = frame.assign(capital=(frame.z > 1.7) * frame.positive**3, men=frame.real * (frame.sex == 0))
    frame = frame.assign(income=frame.capital + frame.real, women=frame.real - frame.men)
    entries = ["mean(income)", "mean(capital)", "mean(real)", "total(men)", "total(women)", "total(real)"]
    entries += ["total(positive)", "total(other)", "ratio(positive, other)"]
    contrasts = {"mean": "`mean(income)` - `mean(capital)`", "total": "`total(men)` + `total(women)`"}
    contrasts["ratio"] = "`total(positive)` / `total(other)`"
    fitted = describe(design, frame, entries, contrasts=contrasts, **IMPUTED if imputed else {})
    rows, draws = table(fitted), fitted.draws
    assert_same(rows.loc[["mean", "total"]], rows.loc[["mean(real)", "total(real)"]])
    # Replicates recompute a ratio, and a contrast takes its derivative.
    room = 0.02 if "replicates" in DESIGNS[design] else 1e-6
    assert_same(rows.loc["ratio"], rows.loc["ratio(positive, other)"], ["mean", "se"], room)
    assert_same(rows.loc["ratio"], rows.loc["ratio(positive, other)"], ["lower", "upper"], 0.3)
    for whole in ("total(real)", "total"):
        gaps = draws["total(men)"] + draws["total(women)"] - draws[whole]
        assert gaps.abs().max() < 1e-4 * rows.se["total(real)"]


@pytest.mark.slow
@every_design
def test_the_subgroups_add_up_to_everyone(design):
    entries = ["total(positive)", "share(categories)"]
    whole, parts = describe(design, entries=entries), describe(design, entries=entries, by="sex")
    total = table(whole).loc["total(positive)"]
    added = parts.contrast("`total(positive)`['sex=0'] + `total(positive)`['sex=1']")
    assert_same(added, total, ["mean", "se"])
    draws = parts.draws["total(positive)"].groupby(["chain", "iteration"]).sum()
    if "unclustered" in design:  # each half has half of the PSUs, and so a t of its own
        assert parts.estimates.df.max() <= added.df[0] <= total.df
    else:
        assert_same(added, total)
        assert (draws - whole.draws["total(positive)"]).abs().max() < 1e-4 * total.se
    assert np.allclose(parts.draws.filter(like="share").sum(axis=1), 1)


@pytest.mark.slow
@designs(1)
def test_imputations_are_pooled_by_rubins_rules_and_so_are_contrasts(design):
    frames = imputations(survey(), ["positive", "categories"])
    contrasts = contrasts_between_the_sexes(by_sex(design).estimates.parameter)
    each = [describe(design, one, by="sex", contrasts=contrasts).estimates for one in frames]
    fitted = describe(design, stacked(frames), by="sex", contrasts=contrasts, **IMPUTED)
    rows = fitted.estimates
    assert_same(rows, rubin(each), ["mean", "se"])
    assert (rows.df < each[0].df).all() and (rows.lower < rows["mean"]).all() and (rows["mean"] < rows.upper).all()
    assert_same(fitted.contrast(contrasts), table(fitted))
    assert np.allclose(fitted.draws.filter(regex=r"^share\(").sum(axis=1), 1)


@pytest.mark.parametrize("design", ["clustered", "published-about-mean", "calibrated-clustered"])
@pytest.mark.parametrize(
    "kind", [kind for kind, statistic in STATISTICS.items() if statistic.standardisable and kind not in IN_STEPS]
)
def test_a_standardised_estimate_has_the_jackknifes_standard_error(design, kind):
    frame, shares = survey(), np.array([0.7, 0.3])
    found = table(describe(design, entries=[ENTRIES[kind]], standardize={"t": dict(enumerate(shares))}))
    estimate, t = point_estimate(kind, frame, np.ones(len(frame), dtype=bool), list(found.index)), frame.t.to_numpy()
    value, se = jackknife(frame, DESIGNS[design], lambda w: estimate(w * (shares / np.bincount(t, w))[t]))
    assert_same(found, pd.DataFrame({"mean": value, "se": se}), ["mean", "se"], room=1e-4)
