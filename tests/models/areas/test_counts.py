"""Population counts beside the sample: areas that are wholly observed, counts that are wrong, and relative ones."""

import numpy as np
import pandas as pd
import pytest

import svybayes

SIZES = np.array([25, *range(2000, 40_000, 2000)])
BY_FPC = {"weight": "w", "strata": "a", "fpc": "N"}
MODELS = [
    pytest.param("y ~ z", {"method": "fay-herriot"}, id="area-mean"),
    pytest.param("b ~ z", {"method": "fay-herriot", "family": "bernoulli"}, id="area-proportion"),
    pytest.param("y ~ z + (1 | a)", {}, id="unit-mean", marks=pytest.mark.slow),
    pytest.param("b ~ z + (1 | a)", {"family": "bernoulli"}, id="unit-proportion", marks=pytest.mark.slow),
]


def survey():
    """25 rows of each area, which are all of the first."""
    rng = np.random.default_rng(0)
    population = pd.DataFrame({"a": range(20), "z": rng.normal(size=20), "N": SIZES})
    frame = population.loc[population.index.repeat(25)].reset_index(drop=True)
    y = frame.z + rng.normal(0, 0.5, 20)[frame.a] + rng.normal(0, 2, 500)
    return frame.assign(w=frame.N / 25, y=y, b=(y > 0) * 1.0, uneven=frame.N / 25 * rng.uniform(1, 2, 500)), population


def fitted(sizes, design, formula="y ~ z", **keys):
    frame, population = survey()
    areas = {"by": "a", "population": population.assign(N=sizes), "count": "N"}
    return svybayes.fit(frame, formula, areas=areas, design=design, **({"method": "fay-herriot"} | keys))


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "keys"), MODELS)
@pytest.mark.parametrize(
    ("areas", "design"),
    [({}, BY_FPC), ({"count": "N"}, {"weight": "uneven"}), ({"count": "N", "benchmark": True}, BY_FPC)],
    ids=["fpc", "count", "benchmarked"],
)
def test_a_wholly_observed_area_is_known(formula, keys, areas, design):
    frame, population = survey()
    fit = svybayes.fit(frame, formula, areas={"by": "a", "population": population} | areas, design=design, **keys)
    known, other = fit.areas.iloc[0], fit.areas.iloc[1]
    assert known[["mean", "lower", "upper"]].tolist() == pytest.approx([frame[formula[0]][:25].mean()] * 3, abs=1e-12)
    assert known["note"].startswith("Wholly observed")
    assert other["sd"] > 0.02
    if "benchmark" in areas:
        assert fit.areas["mean"].iloc[-1] == pytest.approx(fit.areas["direct"].iloc[-1])


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "keys"), MODELS[:2])
def test_over_imputations_a_wholly_observed_area_stays_known(formula, keys):
    frame, population = survey()
    other = frame.assign(**{name: frame[name].mask(frame.index % 25 == frame.a - 1, 0.0) for name in "yb"})
    stacked = pd.concat([frame.assign(imp=1), other.assign(imp=2), frame.assign(imp=3)], ignore_index=True)
    areas = {"by": "a", "population": population, "count": "N", "exceeds": 0.5}
    fit = svybayes.fit(stacked, formula, areas=areas, design=BY_FPC, imputations={"column": "imp"}, **keys)
    assert fit.areas.loc[0, ["lower", "upper"]].tolist() == pytest.approx([frame[formula[0]][:25].mean()] * 2)
    assert fit.areas["p_exceeds"][3] == pytest.approx((fit.draws["area(3)"] > 0.5).mean())


def test_rows_taken_with_certainty_are_no_census_of_a_larger_area():
    assert fitted(SIZES + 100, BY_FPC).areas["note"].isna().all()


@pytest.mark.parametrize("design", [{"weight": "w"}, None], ids=["weighted", "unweighted"])
@pytest.mark.parametrize(("formula", "keys"), [("y ~ z", {}), ("y ~ z + (1 | a)", {"method": "pseudo-posterior"})])
def test_a_count_below_the_sampled_rows_is_refused(formula, keys, design):
    with pytest.raises(svybayes.InputError, match=r"fewer units than were sampled in '3' \(10 for 25\). Correct"):
        fitted(np.where(np.arange(20) == 3, 10, SIZES), design, formula, **keys)


def test_weights_that_agree_with_the_counts_show_many_to_be_wrong():
    with pytest.raises(svybayes.InputError, match="fewer units than were sampled"):
        fitted(np.where(np.arange(20) < 8, 10, SIZES), {"weight": "w"})


@pytest.mark.parametrize(
    ("divisor", "design", "guessed"),
    [
        (SIZES.sum(), None, False),
        (SIZES.sum() / 100, None, False),
        (1000, {"weight": "w"}, False),
        (1000, None, True),
        (100, {"weight": "w"}, True),
    ],
    ids=["shares", "percentages", "thousands", "thousands-unweighted", "hundreds"],
)
def test_relative_counts_weigh_the_areas(divisor, design, guessed):
    fit = fitted(SIZES / divisor, design)
    assert fit.areas["mean"].iloc[-1] == pytest.approx(np.average(fit.areas["mean"][:20], weights=SIZES))
    assert any("taken as relative sizes" in text for text in fit.warnings) == guessed
