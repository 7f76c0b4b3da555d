"""Totals of pooled cycles, the weights of presets, and doubts about weights and values that are not what they seem."""

import warnings

import numpy as np
import pandas as pd
import pytest
from made_files import load, write

import svybayes
from svybayes.reports.words.labels import Labels
from svybayes.tasks.scaffold import scaffold

pytestmark = pytest.mark.filterwarnings("ignore::svybayes.SurveyWarning")


def sample(n=240, seed=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"h": np.arange(n) % 10, "c": np.arange(n) // 10 % 2, "w": rng.uniform(100, 900, n)})
    return frame.assign(y=rng.integers(0, 2, n), age=rng.integers(0, 80, n), sex=rng.integers(1, 3, n))


def doubts(fit):
    return " ".join(fit.warnings)


@pytest.fixture
def years(tmp_path):
    frames = {year: sample(seed=year).assign(wave=year % 10) for year in (2016, 2017, 2018)}
    for year, frame in frames.items():
        frame["rare"] = (frame.index < 5) * (year == 2017)
        named = frame.rename(columns={"h": "VESTR", "c": "VEREP", "w": "ANALWT_C"})
        named.to_csv(tmp_path / f"{year}.csv", index=False)
    data = {"survey": "nsduh", "files": [[f"{year}.csv" for year in frames]], "cycles": list(frames)}
    derive = {"late": "survey_cycle > '2016'", "chosen": "survey_cycle = '2017' AND age >= 0"}
    return frames, svybayes.read(["y", "wave", "rare", "sex"], data_dir=tmp_path, derive=derive, **data)


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [{}, {"method": "brr"}])
def test_a_total_within_a_cycle_is_that_cycles_own(years, replicates):
    frames, pooled = years
    design = pooled.attrs["svybayes"]["design"] | {"replicates": replicates}
    own = svybayes.describe(frames[2017], "total(y)", design={"weight": "w", "strata": "h", "psu": "c"}).estimates
    for keys in ({"by": "survey_cycle"}, {"by": "wave"}, {"domain": "survey_cycle = '2017'"}, {"domain": "chosen"}):
        found = svybayes.describe(pooled, "total(y)", design=design, **keys).estimates
        row = found.iloc[len(found) // 2]
        assert (row["mean"], row["se"]) == pytest.approx((own["mean"].item(), own["se"].item()))


def test_a_total_over_cycles_is_their_mean_wherever_its_rows_happen_to_be(years):
    frames, pooled = years
    totals = [frame["w"] @ frame["y"] for frame in frames.values()]
    found = svybayes.describe(pooled, "total(y)", by="late").estimates["mean"]
    assert found.tolist() == pytest.approx([totals[0], np.mean(totals[1:])])
    assert svybayes.describe(pooled, "total(y)").estimates["mean"].item() == pytest.approx(np.mean(totals))
    rare = frames[2017]["w"][:5].sum() / 3
    for keys in ({"by": "rare"}, {"domain": "rare = 1"}):
        assert svybayes.describe(pooled, "total(rare)", **keys).estimates["mean"].iloc[-1] == pytest.approx(rare)


def test_cycles_that_are_calibrated_keep_their_totals(years):
    pooled = years[1].assign(one=1)
    design = pooled.attrs["svybayes"]["design"] | {"calibrate": {"totals": {"wave": {6: 1e5, 7: 2e5, 8: 3e5}}}}
    found = svybayes.describe(pooled, "total(one)", design=design, by="survey_cycle").estimates["mean"]
    assert found.tolist() == pytest.approx([1e5, 2e5, 3e5])


def test_a_year_of_nsduhs_combined_file_has_its_own_total(tmp_path):
    frame = sample().assign(YEAR=np.repeat([2018, 2019], 120))
    write(tmp_path / "d.csv", **frame.assign(VESTR=frame.h, VEREP=frame.c, ANALWC1=frame.w, ANALWC2=frame.w / 2))
    found = svybayes.describe(
        svybayes.read("y", survey="nsduh", files="d.csv", data_dir=tmp_path), "total(y)", by="YEAR"
    )
    assert found.estimates["mean"].tolist() == pytest.approx((frame.w * frame.y).groupby(frame.YEAR).sum().tolist())


@pytest.mark.parametrize(("weight", "warned"), [("ANALWT_C", True), ("ANALWT2_C", False)])
def test_nsduh_2021_is_pooled_only_with_its_updated_weight(tmp_path, weight, warned):
    files = [
        write(tmp_path / f"{k}.csv", VESTR_C=[k], VEREP=[1], **{w: [9]}) for k, w in enumerate([weight, "ANALWT2_C"])
    ]
    said = " ".join(load(tmp_path, {"survey": "nsduh", "files": [files], "cycles": [2021, 2022]}).warnings)
    assert ("updated 2021 file" in said, "vaping" in said) == (warned, True)


def test_cps_weights_lose_their_implied_decimals_year_by_year(tmp_path):
    ids = {"PH_SEQ": [1, 2], "PPPOS": [41, 41]}
    files = [
        write(tmp_path / "a.csv", **ids, MARSUPWT=[150025, 250050], A_ERNLWT=[0, 900025]),
        write(tmp_path / "b.csv", **ids, MARSUPWT=[1500.25, 2500.5], A_ERNLWT=[0, 9000.25]),
    ]
    found = load(tmp_path, {"survey": "cps-asec", "files": [files], "cycles": [2022, 2023]}, ["A_ERNLWT"])
    assert found.frame["pooled_weight"].tolist() == [750.125, 1250.25] * 2
    assert found.frame["A_ERNLWT"].tolist() == [0, 9000.25] * 2


def test_init_keeps_the_preset_for_a_cps_person_file(tmp_path):
    write(tmp_path / "p.csv", PH_SEQ=range(40), PPPOS=41, MARSUPWT=range(150000, 150040), A_AGE=range(40))
    assert "survey: cps-asec" in scaffold(str(tmp_path / "p.csv"))


@pytest.mark.slow
def test_gss_undoes_its_oversamples_once(tmp_path):
    rows = {"year": 1982, "id": [1, 2], "vstrat": 1, "vpsu": [1, 2], "wtssall": [1.0, 2.0], "wtssps": [0.4, 2.4]}
    data = {"survey": "gss", "files": [write(tmp_path / "g.csv", **rows, oversamp=[0.4, 1.2], sample=[4, 3])]}
    for weight, derive in [("wtssall", None), ("wtssps", None), ("w", {"w": "wtssall * oversamp"})]:
        assert load(tmp_path, data, design={"weight": weight}, derive=derive).frame[weight].tolist() == [0.4, 2.4]
    own = [{"name": "a", "formula": "id ~ 1", "weight": "wtssall"}]
    assert load(tmp_path, data, analyses=own).frame["wtssall"].tolist() == [0.4, 2.4]
    assert load(tmp_path, data, ["sample"], design={"weight": "wtssall"}).frame["wtssall"].tolist() == [1, 2]
    write(tmp_path / "g.csv", **rows)
    assert "oversampled Black adults in 1982" in load(tmp_path, data, design={"weight": "wtssall"}).warnings[0]


def test_timss_links_take_the_weight_of_their_subject(tmp_path):
    ids = {"IDSTUD": 1, "IDTEACH": [1, 2], "IDLINK": 1, "JKZONE": 1, "JKREP": 1, "ATBM01": 1, "ATBS01": 1, "ATBG01": 1}
    name = write(tmp_path / "l.csv", **ids, TOTWGT=8, TCHWGT=4, MATWGT=[8, 0], SCIWGT=[0, 8])
    data = {"survey": "timss", "files": [name]}
    for used, weight in [("ATBM01", "MATWGT"), ("ATBS01", "SCIWGT"), ("ATBG01", "TCHWGT")]:
        assert load(tmp_path, data, [used]).study.design.weight == weight
    assert "once for each teacher" in load(tmp_path, data, design={"weight": "TOTWGT"}).warnings[0]


def test_totals_from_weights_that_average_one_are_doubted():
    frame = sample().assign(scaled=lambda own: own.w / own.w.mean())
    for statistic, weight, warned in [
        ("total(y)", "scaled", True),
        ("mean(y)", "scaled", False),
        ("total(y)", "w", False),
    ]:
        assert (
            "no population total" in doubts(svybayes.describe(frame, statistic, design={"weight": weight}))
        ) == warned


def test_nonrespondents_who_are_calibrated_are_doubted():
    frame = sample().assign(y=lambda own: own.y.where(own.index % 2 == 0))

    def said(frame, totals):
        design = {"weight": "w", "calibrate": {"totals": totals}}
        return doubts(svybayes.describe(frame, "total(y)", design=design, domain="y IS NOT NULL"))

    assert "of the calibrated weight" in said(frame, {"sex": {1: 5e4, 2: 5e4}})
    assert not said(frame.assign(w=frame.w * frame.y.notna()), {"sex": {1: 5e4, 2: 5e4}})
    assert not said(frame.assign(adult=frame.y.notna()), {"adult": {0: 5e4, 1: 5e4}})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expression", "warned"),
    [
        ("age < 0.6 * median(age) OVER ()", True),
        ("cume_dist() OVER (ORDER BY age)", True),
        ("age - avg(age) OVER (PARTITION BY sex)", True),
        ("sum(age) OVER (PARTITION BY household)", False),
        ("avg(age) OVER (PARTITION BY h, c)", False),
        ("count(*) OVER (PARTITION BY h)", False),
        ("weighted_ntile(age, w, 4)", False),
    ],
)
def test_estimates_under_derive_are_doubted(tmp_path, expression, warned):
    files = [write(tmp_path / "d.csv", **sample(400).assign(household=np.arange(400) // 3))]
    design, derive = {"weight": "w", "strata": "h", "psu": "c"}, {"first": expression, "x": "first::DOUBLE + 1"}
    assert ("take as known" in " ".join(load(tmp_path, files, ["x"], design=design, derive=derive).warnings)) == warned
    assert not load(tmp_path, files, ["y"], design=design, derive=derive).warnings


def test_a_weight_that_is_adjusted_under_derive_is_doubted(tmp_path):
    files, derive = [write(tmp_path / "d.csv", **sample())], {"final": "w / avg(y) OVER (PARTITION BY sex)"}
    assert "The weight 'final'" in load(tmp_path, files, design={"weight": "final"}, derive=derive).warnings[0]


def test_quantile_groups_that_are_unequal_in_the_domain_are_doubted(tmp_path):
    derive = {
        "all_rows": "weighted_ntile(age, w, 4)",
        "adults": "weighted_ntile(CASE WHEN age >= 12 THEN age END, w, 4)",
    }
    name = write(tmp_path / "d.csv", **sample(1000))
    with warnings.catch_warnings(action="error"):
        frame = svybayes.read("y", files=name, data_dir=tmp_path, derive=derive, design={"weight": "w"})
    for groups, domain, warned in [
        ("all_rows", "age >= 12", True),
        ("adults", "age >= 12", False),
        ("all_rows", None, False),
    ]:
        assert ("far from equal" in doubts(svybayes.describe(frame, "mean(y)", by=groups, domain=domain))) == warned


def test_a_derived_variable_is_named_after_its_source_only_if_it_has_no_other():
    derive = {"old": "CAST(age >= 65 AS INTEGER)", "frail": "age >= 65 AND grip < 20"}
    derive["adult"] = "CASE WHEN age >= 20 THEN age END"
    labels = Labels(
        {"study": {"derive": derive, "analyses": []}, "labels": {"age": "Age"}, "value_labels": {}, "fits": []}
    )
    assert [*map(labels.source, derive)] == ["Age", "Frail", "Adult"]


def test_gss_and_yrbs_on_their_real_files(tmp_path, shared):
    folder = shared / "data"
    rows = load(
        tmp_path,
        {"survey": "gss", "files": ["gss_sub.rda"]},
        ["race", "wtssps"],
        design={"weight": "wtssall"},
        data_dir=folder,
    ).frame
    rows = rows.loc[rows["year"] == 1982]
    # NORC's own poststratified weight undoes the oversample too. Without either, the share is 27%.
    shares = [np.average(rows["race"] == 2, weights=rows[weight]) for weight in ("wtssall", "wtssps")]
    assert shares[0] == pytest.approx(shares[1], abs=0.02)
    frame = svybayes.read(survey="yrbs", files="yrbs2019.sav", data_dir=folder, derive={"obese": "qnobese = 1"})
    found = svybayes.describe(frame, ["mean(obese)", "total(obese)"])
    # CDC publishes 15.5%, from 13.8 to 17.3.
    assert found.estimates.loc[0, ["mean", "lower", "upper"]].tolist() == pytest.approx([0.155, 0.138, 0.173], abs=1e-3)
    assert "no population total" in doubts(found)
