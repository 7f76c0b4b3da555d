"""Statistics of spread and inequality, against closed forms and R's laeken, and conditions written as in `domain`."""

import numpy as np
import pytest
import rdata
from surveys import CLUSTERED, survey, table

import svybayes
from svybayes.data.tables.origin import Origin
from svybayes.errors import InputError


def described(entries, frame=None, **keys):
    return table(svybayes.describe(survey() if frame is None else frame, entries, design=CLUSTERED, **keys))


@pytest.fixture(scope="module")
def eusilc(shared):
    """Synthetic data that Alfons and Templ made from the Austrian EU-SILC, for laeken."""
    frame = rdata.read_rda(shared / "data" / "eusilc.RData")["eusilc"].rename(columns=str)
    design = {"weight": "rb050", "strata": "db040", "psu": "db030"}
    return lambda entries, **keys: svybayes.describe(frame, entries, design=design, **keys)


def test_inequality_is_that_of_laeken(eusilc):
    rows = eusilc(["gini(eqIncome)", "poverty_rate(eqIncome, 0.6)", "share_ratio(eqIncome, 0.2)"]).estimates
    assert list(rows["mean"]) == pytest.approx([0.26489619211, 0.14444218168, 3.970004326], rel=1e-8)
    assert list(rows["se"]) == pytest.approx([0.00304, 0.00496, 0.0662], rel=0.06)  # its bootstrap of households


def test_subgroups_share_the_poverty_line_and_get_the_rank_test_of_r(eusilc):
    fit = eusilc(["poverty_rate(eqIncome, 0.6)", "quantile(eqIncome, 0.5)"], by="rb090")
    rates = fit.estimates.query("kind == 'poverty_rate'").set_index("subgroup")["mean"].to_dict()
    assert rates == pytest.approx({"rb090=male": 0.1202659998, "rb090=female": 0.1673350808}, rel=1e-8)
    assert fit.tests.set_index("term").loc["quantile(eqIncome, 0.5)", "wald"] == pytest.approx(14.91177**2, rel=1e-5)


def test_a_count_is_the_total_of_its_level_and_two_way_shares_add_up():
    frame = survey().assign(first=lambda own: (own.t == 0) * 1)
    rows = described(["count(t)", "total(first)", "share(t)", "share(t, categories)"], frame)[["mean", "se"]]
    assert rows.loc["count(t=0)"].to_numpy() == pytest.approx(rows.loc["total(first)"].to_numpy())
    cells = rows.loc[rows.index.str.startswith("share(t=0, "), "mean"]
    assert len(cells) > 1 and cells.sum() == pytest.approx(rows.loc["share(t=0)", "mean"])


def test_a_geometric_mean_is_the_mean_of_the_logs():
    rows = described(["geomean(positive)", "mean(log(positive))"])
    (value, log), (se, log_se) = rows["mean"], rows["se"]
    assert (value, se) == pytest.approx((np.exp(log), np.exp(log) * log_se))


def test_a_geometric_mean_of_a_negative_value_is_refused():
    with pytest.raises(InputError, match="needs values above 0"):
        described("geomean(z)")


@pytest.mark.parametrize(
    "condition", ["t = 1", "t <> 1", "z > 0 AND t = 1", "z > 0 or not t = 1", "NOT (z > 0 OR t = 1)", "word = 'a = b'"]
)
def test_a_condition_means_what_it_does_in_a_domain(condition):
    frame = survey().assign(one=1, word=lambda own: np.where(own.t == 1, "a = b", "AND"))
    found = svybayes.describe(frame, [f"total({condition})", f"mean({condition})"], design=CLUSTERED)
    inside = described("total(one)", frame, domain=condition)
    assert table(found)[["mean", "se"]].iloc[0].to_numpy() == pytest.approx(inside[["mean", "se"]].iloc[0].to_numpy())
    assert condition in str(found.summary())


@pytest.mark.parametrize(
    "entry",
    [
        "slope_index(positive, t)",
        "concentration(positive, t)",
        "corr(positive, t)",
        "concentration(debt, x)",
        "gini(debt)",
        "top_share(debt, 0.1)",
        "share_ratio(z + 0.5, 0.2)",
        "poverty_rate(debt, 0.6)",
    ],
)
def test_a_statistic_without_a_meaning_has_no_estimate(entry):
    frame = survey().assign(debt=lambda own: -own.positive)
    row = described([entry, "mean(x)"], frame, domain="t = 1").iloc[0]
    assert np.isnan(row["mean"]) and "undefined on these rows" in row["unreliable"]


@pytest.mark.parametrize(("by", "warned"), [("t", True), ("sex", False)])
def test_one_poverty_line_for_several_cycles_gets_a_warning(by, warned):
    Origin(cycle="t").attach(frame := survey().copy())
    found = svybayes.describe(frame, "poverty_rate(positive, 0.6)", design=CLUSTERED, by=by)
    assert any("one poverty line for all cycles" in text for text in found.warnings) == warned
