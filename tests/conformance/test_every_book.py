"""A book's cell is the subgroup of an ordinary description, and its change is the contrast, under every design."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surveys import DESIGNS, IMPUTED, assert_same, imputations, stacked, survey

import svybayes
from svybayes.models.estimands.statistics import STATISTICS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOOK = {"by": ["year"], "breakdowns": ["sex", "part"], "change": {"over": "year"}}
OF_TOTALS = ["mean(real)", "mean(binary)", "total(gaps)", "ratio(positive, other)", "share(categories)", "sd(gaps)"]


def entry(kind):
    statistic = STATISTICS[kind]
    columns = (["categories", "band"] if statistic.categorical else ["positive", "other"])[: statistic.variables]
    return f"{kind}({', '.join([*columns, *['0.4'] * statistic.probability])})"


@cache
def years():
    """Three years share the PSUs. The levels of `part` lie in different PSUs, and some rows have none."""
    frame = survey()
    frame["year"] = np.random.default_rng(5).choice([2022, 2023, 2024], len(frame))
    frame["part"] = pd.Series(np.where(frame.c % 6 < 4, "most", "rest")).mask(frame.z > 1.5)
    return frame.assign(gaps=frame.positive.mask((frame.x > 1) | (frame.c == 4)))


def assert_is_the_ordinary_description(frame, entries, columns=("mean", "se", "df", "lower", "upper"), **keys):
    book = svybayes.describe(frame, entries, **BOOK, **keys)
    cells = book.cells.set_index(["subgroup", "parameter"])
    plain = svybayes.describe(frame, entries, by=["year", "part"], **keys)
    expected = plain.estimates.set_index(["subgroup", "parameter"])
    expected = expected[~expected.index.get_level_values(1).str.startswith("poverty_rate")]  # its domain differs
    assert_same(cells.loc[expected.index], expected, columns)
    for column in ("n", "unreliable"):
        assert cells.loc[expected.index, column].tolist() == expected[column].tolist()
    assert cells.loc[expected.index, "population"].tolist() == pytest.approx(expected.population.tolist())
    names = expected.index.get_level_values(1).unique()
    for year in (2023, 2024):
        sides = [f"'year={own}, part=rest'" for own in (year, year - 1)]
        gaps = plain.contrast({f"gap {name}": f"`{name}`[{sides[0]}] - `{name}`[{sides[1]}]" for name in names})
        own = cells.loc[f"year={year}, part=rest"].loc[names]
        assert_same(pd.DataFrame({"mean": own.change, "se": own.change_se}), gaps, ["mean", "se"])
    return book, plain


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_cells_are_subgroups_and_changes_are_contrasts(design):
    assert_is_the_ordinary_description(years(), OF_TOTALS, design=DESIGNS[design])


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clustered", "published-about-mean"])
def test_every_statistic_has_cells(design):
    assert_is_the_ordinary_description(years(), list(map(entry, STATISTICS)), design=DESIGNS[design])


@pytest.mark.slow
@pytest.mark.parametrize("design", ["two-stages", "built-about-full", "calibrated-clustered"])
def test_cells_are_standardised_as_subgroups_are(design):
    keys = {"design": DESIGNS[design], "standardize": {"t": {0: 0.7, 1: 0.3}}, "domain": "z > -1"}
    assert_is_the_ordinary_description(years(), ["mean(gaps)", "share(categories)", "geomean(other)"], **keys)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clustered", "published-about-full"])
def test_cells_and_changes_are_pooled_over_imputations(design):
    frame = stacked(imputations(years(), ["real", "binary", "categories"]))
    entries = ["mean(real)", "mean(binary)", "share(categories)"]
    assert_is_the_ordinary_description(frame, entries, design=DESIGNS[design], **IMPUTED)


def test_draws_and_contrasts_are_made_when_asked_for():
    book, plain = assert_is_the_ordinary_description(years(), OF_TOTALS[:2], design=DESIGNS["clustered"])
    gap = "`mean(real)`['year=2024, part=rest'] - `mean(binary)`['year=2022, part=most']"
    assert_same(book.contrast(gap), plain.contrast(gap))
    assert np.allclose(book.draws.loc["year=2023, part=most"], plain.draws.loc["year=2023, part=most"])
    cells = book.cells.set_index(["subgroup", "parameter"])
    change = book.contrast("`mean(real)`['year=2024'] - `mean(real)`['year=2023']").iloc[0]
    p_value = 2 * stats.t.sf(abs(change["mean"]) / change.se, change.df)
    assert cells.change_p["year=2024", "mean(real)"] == pytest.approx(p_value, rel=1e-6)
