"""Presets on small simulated files that have each survey's column names, and on the real files at hand."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from made_files import load, values, write

from svybayes.errors import InputError


def replicates(stem, count, weight):
    return {f"{stem}{number}": weight for number in range(1, count + 1)}


def demo(folder, name, code, **weights):
    weights = weights or {"WTINT2YR": 10, "WTMEC2YR": 12}
    ids = [code * 10 + 1, code * 10 + 2]
    write(folder / f"{name}.XPT", SEQN=ids, SDDSRVYR=code, SDMVSTRA=code, SDMVPSU=[1, 2], RIDAGEYR=30, **weights)
    return ids


def nhanes(folder, cycles, tables=(), columns=(), weight=None, **options):
    data = {"survey": "nhanes", "cycles": cycles, "tables": list(tables)}
    return load(folder, data, columns, design={"weight": weight}, **options)


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    monkeypatch.setenv("SVYBAYES_NHANES_URL", "downloads://are-off")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cycles", "expected"),
    [
        (["1999-2000", "2001-2002"], [6, 6]),
        (["1999-2000", "2001-02", "2015–2016"], [6 * 4 / 6, 6 * 4 / 6, 12 * 2 / 6]),
        (["2001-2002", "2015-2016"], [6, 6]),
        (["2015-2016", "2017-March 2020"], [12 * 2 / 5.2, 8 * 3.2 / 5.2]),
    ],
)
def test_nhanes_weights_are_pooled_by_the_agencys_rules(tmp_path, cycles, expected):
    demo(tmp_path, "DEMO", 1, WTMEC2YR=100, WTMEC4YR=6)
    demo(tmp_path, "DEMO_B", 2, WTMEC2YR=12, WTMEC4YR=6)
    demo(tmp_path, "DEMO_I", 9)
    demo(tmp_path, "P_DEMO", 66, WTMECPRP=8)
    result = nhanes(tmp_path, cycles, weight="wtmec2yr")
    np.testing.assert_allclose(result.frame[result.study.design.weight], np.repeat(expected, 2))
    assert (result.key, result.study.design.strata, result.warnings) == (("SEQN",), "SDMVSTRA", ())


def test_nhanes_cycles_are_told_from_the_rows_of_a_merged_file(tmp_path):
    write(tmp_path / "m.csv", SEQN=[1, 2], SDDSRVYR=[66, 12], SDMVSTRA=1, SDMVPSU=1, WTINTPRP=5.2, WTINT2YR=10.4)
    result = load(tmp_path, {"survey": "nhanes", "files": ["m.csv"]})
    np.testing.assert_allclose(result.frame["pooled_weight"], [3.2, 4])
    assert result.frame["survey_cycle"].tolist() == ["2017-2020", "2021-2023"]
    assert "may not be comparable" in result.warnings[0]


@pytest.mark.parametrize(
    ("cycles", "tables", "message"),
    [
        (["2017-2018", "2017-2020"], [], "overlap"),
        (["2015-2016", "2015-16"], [], "listed twice"),
        (["2019-2020"], [], "part of 2017-2020"),
        (["2013-2014"], [], "should be of 2013-2014, but SDDSRVYR says 2015-2016"),
        (["2013-2014"], ["BPX_I"], "not a table of these cycles"),
        (["2013-2014"], ["../BPX"], "not a table"),
        ([], ["DEMO"], "say which NHANES cycles"),
    ],
)
def test_nhanes_refusals(tmp_path, cycles, tables, message):
    demo(tmp_path, "DEMO_H", 9)
    with pytest.raises(InputError, match=message):
        nhanes(tmp_path, cycles, tables)


@pytest.fixture
def components(tmp_path):
    ids = demo(tmp_path, "DEMO_H", 8)
    tables = {
        "SMQ": {"SMQ020": 1},
        "DPQ": {"DPQ020": 1},
        "BMX": {"BMXBMI": 25},
        "GLU": {"LBXGLU": 90, "WTSAF2YR": 30},
        "DR1TOT": {"DR1TKCAL": 2000, "WTDRD1": 13, "WTDR2D": 15},
        "DR2TOT": {"DR2TKCAL": 2000, "WTDRD1": 13, "WTDR2D": 15},
    }
    for table, columns in tables.items():
        write(tmp_path / f"{table}_H.XPT", SEQN=ids, **columns)
    return lambda columns, weight=None, **options: nhanes(tmp_path, ["2013-2014"], tables, columns, weight, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "weight"),
    [
        (["RIDAGEYR", "SMQ020"], "WTINT2YR"),
        (["SMQ020", "DPQ020"], "WTMEC2YR"),
        (["BMXBMI", "LBXGLU"], "WTSAF2YR"),
        (["BMXBMI", "DR1TKCAL"], "WTDRD1"),
        (["DR1TKCAL", "DR2TKCAL"], "WTDR2D"),
    ],
)
def test_nhanes_takes_the_weight_of_the_smallest_analysed_component(components, columns, weight):
    result = components(columns)
    assert (result.study.design.weight, result.warnings) == (weight, ())


def test_nhanes_doubts_a_weight_for_a_larger_component_even_without_the_preset(components, tmp_path):
    [warning] = components(["high"], "WTMEC2YR", derive={"high": "LBXGLU > 100"}).warnings
    assert "set design.weight to WTSAF2YR" in warning
    by_hand = load(
        tmp_path, {"files": ["DEMO_H.XPT", "BMX_H.XPT"], "key": "SEQN"}, ["BMXBMI"], design={"weight": "WTINT2YR"}
    )
    assert "set design.weight to WTMEC2YR" in by_hand.warnings[0]
    with pytest.raises(InputError, match="different subsamples"):
        components(["LBXGLU", "DR1TKCAL"])


def test_nhanes_blood_tests_take_the_phlebotomy_weight_where_there_is_one(tmp_path):
    write(tmp_path / "GHB_I.XPT", SEQN=demo(tmp_path, "DEMO_I", 9), LBXGH=5)
    write(tmp_path / "GHB_L.XPT", SEQN=demo(tmp_path, "DEMO_L", 12), LBXGH=5, WTPH2YR=20)
    result = nhanes(tmp_path, ["2015-2016", "2021-2023"], ["GHB"], ["LBXGH"])
    assert result.frame["pooled_weight"].tolist() == [6, 6, 10, 10]


def test_a_derived_weight_is_not_rescaled_again(tmp_path):
    demo(tmp_path, "DEMO_H", 8), demo(tmp_path, "DEMO_I", 9)
    result = nhanes(tmp_path, ["2013-2014", "2015-2016"], weight="w", derive={"w": "WTMEC2YR / 2"})
    assert (result.study.design.weight, result.frame["w"].tolist()) == ("w", [6] * 4)
    assert "not rescaled" in result.warnings[0]


def test_nsduh_years_share_strata_only_within_a_design(tmp_path):
    write(tmp_path / "18.csv", QUESTID2=[1], ANALWT_C=6, VESTR=40001, VEREP=1)
    write(tmp_path / "19.csv", questid2=[1], analwt_c=12, vestr=40001, verep=2)
    write(tmp_path / "21.csv", QUESTID2=[1], ANALWT2_C=18, VESTR_C=40001, VEREP=1)
    same = load(tmp_path, {"survey": "nsduh", "files": [["18.csv", "19.csv"]], "cycles": [2018, 2019]})
    assert (same.frame["pooled_weight"].tolist(), same.study.design.strata, same.warnings) == ([3, 6], "VESTR", ())
    assert same.key == ("survey_cycle", "QUESTID2")
    across = load(
        tmp_path, {"survey": "nsduh", "files": [["18.csv", "19.csv", "21.csv"]], "cycles": [2018, 2019, 2021]}
    )
    assert across.frame["pooled_weight"].tolist() == [2, 4, 6]
    assert across.frame[across.study.design.strata].factorize()[0].tolist() == [0, 0, 1]
    assert "not comparable" in " ".join(across.warnings)
    assert load(tmp_path, {"survey": "nsduh", "files": ["21.csv"]}).study.design.weight == "ANALWT2_C"
    with pytest.raises(InputError, match=r"give the year of each of 18\.csv, 19\.csv"):
        load(tmp_path, {"survey": "nsduh", "files": [["18.csv", "19.csv"]]})


@pytest.mark.slow
def test_acs_pools_replicates_too_and_joins_housing_within_each_year(tmp_path):
    for year, weight in ((15, 10), (16, 20)):
        write(
            tmp_path / f"p{year}.csv",
            SERIALNO=[1, 1],
            SPORDER=[1, 2],
            PWGTP=weight,
            **replicates("PWGTP", 80, weight + 2),
        )
        write(tmp_path / f"h{year}.csv", SERIALNO=[1, 2], TEN=year, WGTP=1, **replicates("WGTP", 80, 1))
    data = {"survey": "acs", "files": [["p15.csv", "p16.csv"], ["h15.csv", "h16.csv"]], "cycles": [2015, 2016]}
    result = load(tmp_path, data, ["TEN"])
    assert (
        result.frame[["pooled_weight", "PWGTP80", "TEN"]].to_numpy().tolist() == [[5, 6, 15]] * 2 + [[10, 11, 16]] * 2
    )
    assert (result.study.design.replicates.method, result.warnings) == ("sdr", ())
    parts = load(
        tmp_path,
        {"survey": "acs", "files": [["p15.csv", "p16.csv"]], "cycles": [2015, 2015], "key": ["SPORDER", "PWGTP"]},
    )
    assert parts.frame[parts.study.design.weight].tolist() == [10, 10, 20, 20]
    with pytest.raises(InputError, match=r"say which year h15\.csv is of"):
        load(tmp_path, data | {"files": [["p15.csv", "p16.csv"], "h15.csv"]})
    with pytest.raises(InputError, match="overlap"):
        load(tmp_path, data | {"cycles": ["2011-2015", "2015"]})


def test_cps_joins_its_replicate_file_and_undoes_implied_decimals(tmp_path):
    write(tmp_path / "p.csv", PH_SEQ=[1, 1], PPPOS=[41, 42], MARSUPWT=[150_000, 250_000])
    write(tmp_path / "r.csv", h_seq=1, PPPOS=[42, 41], pwwgt0=[2500, 1500], **replicates("pwwgt", 160, [2400, 1600]))
    result = load(tmp_path, {"survey": "cps-asec", "files": ["p.csv", "r.csv"]})
    assert result.frame[["MARSUPWT", "pwwgt160"]].to_numpy().tolist() == [[1500, 1600], [2500, 2400]]
    assert "pwwgt0" not in result.frame
    assert "add asec_csv_repwgt_YEAR.csv" in load(tmp_path, {"survey": "cps-asec", "files": ["p.csv"]}).warnings[0]


def test_brfss_keeps_each_years_strata_apart(tmp_path):
    for year in (2021, 2022):
        write(tmp_path / f"{year}.xpt", _STATE=[1], SEQNO=1, _LLCPWT=8, _STSTR=11011, _PSU=year)
    result = load(tmp_path, {"survey": "brfss", "files": [["2021.xpt", "2022.xpt"]], "cycles": [2021, 2022]})
    design = result.study.design
    assert result.frame[design.strata].tolist() == ["2021:11011", "2022:11011"]
    assert (result.frame[design.weight].tolist(), design.psu, design.lonely_psu) == ([4, 4], "_PSU", "adjust")


def test_nhis_2020_is_pooled_with_2019_by_its_partial_weight(tmp_path):
    write(tmp_path / "19.csv", HHX=["H1", "H2"], WTFA_A=10, PSTRAT=100, PPSU=[1, 2])
    write(tmp_path / "20.csv", HHX=["H1", "H3"], WTFA_A=12, PSTRAT=100, PPSU=[1, 2])
    write(tmp_path / "part.csv", HHX_2020=["H1"], WTSA_P=30)
    data = {"survey": "nhis", "files": [["19.csv", "20.csv"]], "cycles": [2019, 2020]}
    with pytest.raises(InputError, match="WTSA_P"):
        load(tmp_path, data)
    data["files"].append({"path": "part.csv", "cycle": 2020, "rename": {"HHX_2020": "HHX"}})
    result = load(tmp_path, data)
    assert (values(result.frame["pooled_weight"]), result.warnings) == ([5, 5, 15, None], ())


def test_meps_needs_the_linkage_file_across_2019(tmp_path):
    for year in (18, 19, 20):
        write(tmp_path / f"{year}.csv", DUPERSID=[7], PANEL=23, VARSTR=1, VARPSU=1, **{f"PERWT{year}F": year})
    pyreadstat.write_dta(
        pd.DataFrame({"DUPERSID": ["7", "8"], "PANEL": 23, "STRA9620": 5, "PSU9620": 2}), str(tmp_path / "h36.dta")
    )
    result = load(tmp_path, {"survey": "meps", "files": [["19.csv", "20.csv"]], "cycles": [2019, 2020]})
    assert (result.frame["pooled_weight"].tolist(), result.study.design.strata) == ([9.5, 10], "VARSTR")
    data = {"survey": "meps", "files": [["18.csv", "19.csv"]], "cycles": [2018, 2019]}
    with pytest.raises(InputError, match="HC-036"):
        load(tmp_path, data)
    data["files"].append("h36.dta")
    result = load(tmp_path, data)
    assert (result.frame[result.study.design.strata].tolist(), result.study.design.psu) == ([5, 5], "PSU9620")


def test_a_study_overrides_only_what_it_names_and_hears_what_that_costs(tmp_path):
    write(tmp_path / "a.csv", DOEID=[1, 2], NWEIGHT=5, other=5, **replicates("NWEIGHT", 60, 5))
    data = {"survey": "RECS", "files": ["a.csv"]}
    kept = load(tmp_path, data, design={"weight": None, "replicates": {"center": "mean"}})
    settings = kept.study.design.replicates
    assert (kept.study.design.weight, settings.method, settings.count, settings.center) == (
        "NWEIGHT",
        "jackknife",
        60,
        "mean",
    )
    assert kept.warnings == ()
    assert "not for 'other'" in load(tmp_path, data, design={"weight": "other"}).warnings[0]
    assert "every standard error" in load(tmp_path, data, design={"replicates": {"method": "brr"}}).warnings[0]
    write(tmp_path / "a.csv", DOEID=[1, 2], NWEIGHT=5, **replicates("NWEIGHT", 59, 5))
    with pytest.raises(InputError, match="expected 60"):
        load(tmp_path, data)
    with pytest.raises(InputError, match="Did you mean 'nhanes'"):
        load(tmp_path, data | {"survey": "nhames"})


@pytest.mark.parametrize(
    ("survey", "file", "weight", "total", "count"),
    [
        ("nsduh", "nsduh2014.csv.gz", "ANALWT_C", 265e6, None),
        ("acs", "acs2015_wa_housing.csv.gz", "WGTP", 2.99e6, 80),
        ("recs", "recs2015.csv.gz", "NWEIGHT", 118.2e6, 96),
    ],
)
def test_presets_on_real_files(tmp_path, shared, survey, file, weight, total, count):
    result = load(tmp_path, {"survey": survey, "files": [file]}, data_dir=shared / "data")
    assert (result.study.design.weight, result.study.design.replicates.count, result.warnings) == (weight, count, ())
    assert result.frame[weight].sum() == pytest.approx(total, rel=0.005)


def test_real_nhanes_cycles_pool_to_their_mean_population(tmp_path, shared):
    def total(*cycles):
        result = nhanes(tmp_path, list(cycles), data_dir=shared / "data")
        return result.frame[result.study.design.weight].sum(), result.frame

    pooled, frame = total("2015-2016", "2017-2020", "2021-2023")
    assert pooled == pytest.approx(
        (2 * total("2015-2016")[0] + 3.2 * total("2017-2020")[0] + 2 * total("2021-2023")[0]) / 7.2
    )
    assert frame.groupby("SDMVSTRA")["survey_cycle"].nunique().max() == 1


@pytest.mark.parametrize(
    ("design", "unused"),
    [
        ({}, "strata (SDMVSTRA) or PSUs (SDMVPSU)"),
        ({"psu": "sdmvpsu"}, "strata (SDMVSTRA), so"),
        ({"strata": "SDMVPSU", "psu": "SDMVSTRA"}, "strata (SDMVSTRA) or PSUs (SDMVPSU)"),
        ({"strata": "SDMVSTRA", "psu": "SDMVPSU"}, None),
        ({"strata": "RIDAGEYR", "psu": "SDMVPSU"}, None),
    ],
)
def test_a_known_surveys_design_is_missed_without_its_preset(tmp_path, design, unused):
    demo(tmp_path, "DEMO_I", 9)
    warnings = load(tmp_path, {"files": ["DEMO_I.XPT"]}, design={"weight": "WTINT2YR"} | design).warnings
    assert [unused in text for text in warnings] == ([True] if unused else [])


def test_a_known_surveys_replicates_are_missed_without_its_preset(tmp_path):
    write(tmp_path / "homes.csv", WGTP=[10, 20], **replicates("WGTP", 80, 15))
    data, published = {"files": ["homes.csv"]}, {"method": "sdr", "columns": "WGTP[0-9]+"}
    assert "does not use its replicate weights" in load(tmp_path, data, design={"weight": "WGTP"}).warnings[0]
    assert not load(tmp_path, data, design={"weight": "WGTP", "replicates": published}).warnings
