import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svybayes
from svybayes.data.imputations.versions import stacked_rows
from svybayes.errors import InputError
from svybayes.reports.words.findings import say
from svybayes.study import Study, parse
from svybayes.tasks.plan.stage import design_rows, plan_fits

DESIGN = {"weight": "w", "strata": "h", "psu": "c"}
COLUMNS = {"variables": {"y": "PV[0-9]+Y"}}


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(1)
    c = np.arange(600) % 60
    frame = pd.DataFrame({"h": c // 3, "c": c, "w": rng.lognormal(3, 0.4, 600), "x": rng.normal(size=600)})
    truth = frame.x + rng.normal(size=60)[c] * 0.3
    values = {f"PV{k}Y": truth + rng.normal(size=600) + rng.normal(0, 0.05) for k in range(1, 6)}
    return frame.assign(sex=rng.integers(1, 3, 600), **values)


def stacked(wide, first=1):
    parts = [wide.assign(y=wide[f"PV{k + 1}Y"], imp=first + k) for k in range(5)]
    return pd.concat(parts, ignore_index=True).filter(regex="^[^P]")


def planned(frame, imputations=None, design=DESIGN, **analysis):
    study = {"name": "s", "data": {"imputations": imputations}, "design": design}
    study = parse(Study, study | {"analyses": [{"name": "a", "formula": "y ~ x", **analysis}]}, "study")
    return (*plan_fits(frame, study, ()), study)


def by_hand(wide, contrast):
    """Rubin's rules for a contrast of the sexes' weighted means, with its linearised variance."""
    estimates, variances = [], []
    for k in range(1, 6):
        y, estimate, influence = wide[f"PV{k}Y"], 0, 0
        for sex, factor in contrast.items():
            w = wide.w * (wide.sex == sex)
            mean = np.average(y, weights=w)
            estimate, influence = estimate + factor * mean, influence + factor * w * (y - mean) / w.sum()
        estimates.append(estimate)
        variances.append(3 * influence.groupby([wide.h, wide.c]).sum().groupby("h").var().sum())
    between = 1.2 * np.var(estimates, ddof=1)
    total = np.mean(variances) + between
    df = 1 / ((between / total) ** 2 / 4 + 1 / (41 / 43 * 40 * (1 - between / total)))
    return np.mean(estimates), total**0.5, df, between / total


@pytest.mark.slow
def test_rows_and_columns_give_rubins_answer(wide):
    fits = [
        svybayes.fit(frame, "y ~ 1", design=DESIGN, by=["sex"], imputations=given)
        for frame, given in ((wide, COLUMNS), (stacked(wide), {"column": "imp"}))
    ]
    pd.testing.assert_frame_equal(fits[0].estimates, fits[1].estimates)
    row = fits[0].estimates.query("parameter == 'mean' and subgroup == 'sex=1'").iloc[0]
    mean, se, df, share = by_hand(wide, {1: 1})
    assert row["mean"] == pytest.approx(mean, abs=0.1 * se)
    assert row.se == pytest.approx(se, rel=0.04)
    assert row.upper - row.lower == pytest.approx(2 * stats.t.ppf(0.975, df) * se, rel=0.07)
    assert row.df == pytest.approx(df, abs=2)
    assert share < row.fmi < share + 0.12
    assert (row.imputations, row.n) == (5, (wide.sex == 1).sum())


def test_each_imputation_is_a_job_and_an_analysis_without_imputed_values_is_one(wide):
    jobs = planned(wide, COLUMNS)[1]
    assert [job.imputation for job in jobs] == [(k, 5) for k in range(1, 6)]
    assert len({job.fingerprint for job in jobs}) == 5
    assert [job.imputation for job in planned(stacked(wide), {"column": "imp"}, formula="x ~ 1")[1]] == [None]


def test_number_zero_is_left_out_only_if_it_has_the_gaps(wide):
    assert len(planned(stacked(wide, first=0), {"column": "imp"})[1]) == 5
    frame = stacked(wide, first=0)
    frame.loc[:99, "y"] = np.nan
    design, jobs, study = planned(frame, {"column": "imp"})
    assert [job.rows.analysed for job in jobs] == [600] * 4
    assert design_rows(frame, study).tolist() == list(range(600, 1200)) and len(design.weight) == 600


def test_weights_and_domains_may_differ_between_imputations(wide):
    frame = stacked(wide).assign(w=lambda f: f.w * f.imp)
    jobs = planned(frame, {"column": "imp"}, domain="y > 0")[1]
    for k, job in enumerate(jobs, 1):
        assert job.inputs.survey_weights == pytest.approx(k * wide.w[wide[f"PV{k}Y"] > 0].to_numpy())


def test_a_subgroup_that_an_imputation_lacks_is_named(wide):
    frame = stacked(wide)
    frame.loc[:40, "sex"] = 3
    design, jobs, _ = planned(frame, {"column": "imp"}, by=["sex"])
    assert {job.subgroup for job in jobs} == {"sex=1", "sex=2"}
    assert "sex=3 has no rows in some imputations" in say(design.warnings[-1])


@pytest.mark.parametrize(
    ("imputations", "message"),
    [
        ({"variables": {"y": "PV1Y"}}, "2 to 200 different columns"),
        ({"variables": {"y": "PV[0-9]Y", "z": ["x", "w"]}}, "y has 5, z has 2"),
        ({"variables": {"y": "PV.Y|x"}}, "several sets"),
        ({"variables": {"y": "PV("}}, "not a usable pattern"),
        ({"column": "x"}, "600 different values"),
        ({"column": "sex"}, "different numbers of rows"),
        ({}, "either `column`"),
    ],
)
def test_bad_declarations_are_refused(wide, imputations, message):
    with pytest.raises(InputError, match=message):
        planned(wide, imputations)


def test_undeclared_imputations_get_a_warning(wide):
    assert '{PVY: "PV[0-9]+Y"}' in say(planned(wide, formula="PV1Y ~ x")[0].warnings[0])
    assert "'imp' numbers them" in say(planned(stacked(wide))[0].warnings[0])
    assert "most rows occur 5 times" in say(planned(stacked(wide).drop(columns="imp"))[0].warnings[0])
    by_cluster = wide.assign(w=wide.c + 1.0, x=wide.c * 0.1, y=wide.PV1Y)
    assert not planned(by_cluster)[0].warnings


def test_people_who_share_a_weight_and_a_place_are_no_imputations(wide):
    villages = wide.assign(w=wide.c + 1.0, x=wide.h.astype(str), y=wide.PV1Y)[["w", "x", "y"]]
    assert not planned(villages, design={"weight": "w"})[0].warnings


def test_an_analysis_may_have_its_own_weight(wide):
    frame = wide.assign(y=wide.PV1Y, fasting=(2 * wide.w).where(wide.sex == 1))
    design, [job], _ = planned(frame, weight="FASTING")
    assert design.names["weight"] == "w"
    assert job.inputs.survey_weights.tolist() == frame.fasting.dropna().tolist()
    with pytest.raises(InputError, match="analysis 'a': weight: there is no column 'fastin'"):
        planned(frame, weight="fastin")


def test_an_own_weight_takes_its_own_replicates_or_scales_the_studys(made_up):
    design = {"weight": "w", "replicates": {"method": "brr", "columns": "rw[0-9]+"}}
    own = {f"v{r}": made_up[f"rw{r}"] * (1 + made_up.level) for r in range(1, 13)}
    frame = made_up.assign(v=made_up.w * (1 + made_up.level))
    direct = {"weight": "v", "replicates": {"method": "brr", "columns": "v[0-9]+"}}
    scores = frame[["y"]].to_numpy()
    right = planned(frame.assign(**own), design=direct)[1][0].variance.deviations(scores)
    for data, scaled in ((frame.assign(**own), False), (frame, True)):
        [job] = planned(data, design=design, weight="v")[1]
        assert job.variance.deviations(scores) == pytest.approx(right)
        assert any("scaled to it" in say(one) for one in job.warnings) == scaled


@pytest.mark.slow
def test_descriptions_their_contrasts_and_their_tests_are_pooled(wide):
    gap = {"gap": "`mean(y)`['sex=2'] - `mean(y)`['sex=1']"}
    found = svybayes.describe(wide, ["mean(y)", "mean(x)"], design=DESIGN, by="sex", imputations=COLUMNS, contrasts=gap)
    rows = found.estimates.set_index("parameter")
    assert rows.loc["mean(y)", ["mean", "se"]].iloc[0].tolist() == pytest.approx(by_hand(wide, {1: 1})[:2])
    mean, se, df, _ = by_hand(wide, {2: 1, 1: -1})
    assert rows.loc["gap", ["mean", "se"]].tolist() == pytest.approx([mean, se], rel=0.04)
    tests = found.tests.set_index("term")
    assert tests.loc["y", "p_value"] == pytest.approx(2 * stats.t.sf(abs(mean) / se, df), abs=0.15)
    complete = svybayes.describe(wide, "mean(x)", design=DESIGN, by="sex").tests
    assert tests.loc["x", "p_value"] == complete["p_value"].item()


@pytest.mark.slow
def test_a_terms_test_and_the_curve_of_an_imputed_variable_are_pooled(wide):
    keys = {"design": DESIGN, "imputations": COLUMNS, "checks": True}
    found = svybayes.fit(wide, "x ~ y", curves={"variable": "y", "scale": "model"}, **keys)
    slope, test = found.estimates.set_index("parameter").loc["y"], found.tests.iloc[0]
    assert test.wald**0.5 == pytest.approx(slope["mean"] / slope.se, rel=0.03) and int(test.df_den) == slope.df
    curve = found.curves.set_index("x")[["mean", "lower", "upper"]]
    reach = curve.index[-1] - curve["mean"].abs().idxmin()
    assert (curve.iloc[-1] / reach).tolist() == pytest.approx(slope[["mean", "lower", "upper"]].tolist(), rel=0.02)
    assert found.predict({"y": 0})["mean"].item() == pytest.approx(found.estimates["mean"].iloc[0])
    assert found.table("checks")["observed"].iloc[0] == pytest.approx(np.average(wide.x, weights=wide.w))


@pytest.mark.slow
def test_a_subgroup_that_one_imputation_cannot_fit_is_null_and_the_others_are_pooled(wide):
    frame = stacked(wide).assign(g=lambda d: np.where(d.index % 600 < np.where(d.imp == 2, 1, 90), "a", "b"))
    found = svybayes.fit(frame, "y ~ x", design=DESIGN, by="g", imputations={"column": "imp"})
    assert found.estimates.groupby("subgroup")["mean"].count().tolist() == [0, 3]
    assert "g=a: Imputation 2 of 5 has no estimates, so none were pooled." in found.warnings
    assert found.tests["subgroup"].tolist() == ["g=b"]


@pytest.mark.slow
def test_the_table_of_areas_is_pooled(wide):
    areas = {"by": "sex", "population": pd.DataFrame({"sex": range(6)})}
    frame = wide.assign(sex=wide.c % 5)
    found = svybayes.fit(frame, "y ~ 1", design=DESIGN, method="fay-herriot", areas=areas, imputations=COLUMNS)
    table = found.table("areas").set_index("parameter")
    assert table.loc["area(1)", ["direct", "direct_se"]].tolist() == pytest.approx(by_hand(frame, {1: 1})[:2])
    assert table["upper"].tolist() == found.estimates.set_index("parameter")["upper"][table.index].tolist()


@pytest.mark.slow
def test_a_pooled_test_is_the_same_in_any_units(wide):
    def p_values(unit):
        frame = wide.assign(x=wide.x * unit)
        return svybayes.fit(frame, "y ~ x * C(sex)", design=DESIGN, imputations=COLUMNS).tests.p_value.to_numpy()

    assert np.log(p_values(1e8)) == pytest.approx(np.log(p_values(1)), rel=0.01)


def test_the_pooled_mean_of_a_signed_variable_may_cross_zero(wide):
    """It is above zero in every imputation."""
    frame = stacked(wide)
    frame["y"] += 0.02 * frame.imp - (frame.y * frame.w).groupby(frame.imp).transform("sum") / wide.w.sum()
    fit = svybayes.describe(frame, "mean(y)", design=DESIGN, imputations={"column": "imp"})
    row = fit.estimates.iloc[0]
    assert row.lower < 0 and row.upper - row["mean"] == pytest.approx(row["mean"] - row.lower)
    assert (fit.draws["mean(y)"] < 0).mean() == pytest.approx(stats.t.cdf(-row["mean"] / row.se, row.df), abs=0.03)


@pytest.mark.parametrize("level", [0, 7], ids=["first", "last"])
def test_a_level_that_an_imputation_lacks_has_a_share_of_zero_there(wide, level):
    frame = stacked(wide)
    frame["kind"] = np.where((frame.imp == 2) & (frame.x > 1), level, 1 + (frame.y > 0))
    contrasts = {"twice": f"2 * `share(kind={level})`"}
    entries = ["share(kind)", f"mean(kind == {level})"]
    fit = svybayes.describe(frame, entries, design=DESIGN, imputations={"column": "imp"}, contrasts=contrasts)
    rows = fit.estimates.set_index("parameter")[["mean", "se", "lower", "upper"]].astype(float)
    assert rows.loc[f"share(kind={level})"].tolist() == pytest.approx(rows.loc[entries[1]].tolist())
    assert rows.loc["twice"].tolist() == pytest.approx((2 * rows.loc[entries[1]]).tolist())
    assert np.allclose(fit.draws.filter(like="share").sum(axis=1), 1)


def test_200_imputations_are_the_most_besides_the_original_data():
    frame = pd.DataFrame({"number": np.arange(201), "y": 1.0})
    with pytest.raises(InputError, match="201 different values"):
        stacked_rows(frame, "number")
    assert len(stacked_rows(frame.assign(y=frame.y.mask(frame.number == 0)), "number")) == 200
