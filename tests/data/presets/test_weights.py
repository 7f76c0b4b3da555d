"""The choice of a weight: NHANES's components, an analysis's own weight, and the other surveys' subsamples."""

import re

import numpy as np
import pandas as pd
import pytest
from made_files import load, write

from svybayes.data.presets.base import Analysed, Release
from svybayes.data.presets.surveys.nhanes import Nhanes
from svybayes.errors import InputError

N = 900
ROWS = np.arange(N)
DEMO = {"SEQN": ROWS, "SDDSRVYR": 8, "SDMVSTRA": 1, "SDMVPSU": 1, "WTINT2YR": 9e3, "WTMEC2YR": (ROWS % 10 > 0) * 1e4}


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    monkeypatch.setenv("SVYBAYES_NHANES_URL", "downloads://are-off")


def among(rows, value=1.0):
    return np.where(rows, value, np.nan)


def test_every_published_table_gets_its_own_weight(shared):
    """The rule goes by names. The check goes by CDC's labels and its word for each table's component."""
    listed, own_weights = pd.read_csv(shared / "data" / "nhanes_columns.csv.gz"), 0
    for (table, cycle, component), rows in listed.groupby(["table", "cycle", "component"]):
        columns = frozenset(rows.column.str.upper())
        labelled = rows.label.fillna("weight").str.contains(
            r"weight|wgt|subsample", case=False
        ) & rows.column.str.startswith("WT")
        weights = set(rows.column[labelled & ~rows.label.str.contains("Jack", na=False)])
        used = frozenset(columns - {name for name in columns if name.startswith("WT")} - {"SEQN"})
        file = Analysed(f"{table}.XPT", columns, used, lambda names: pd.DataFrame())
        if component == "Demographics":
            continue
        chosen = Nhanes().layout(Release(cycle, (cycle,), columns, frozenset(), analysed=(file,))).weight
        if weights:
            own_weights += 1
            assert chosen in weights, table
            assert len(weights) == 1 or not re.search("4(YR?)?$|2D", chosen), table
        elif component != "Questionnaire" or re.match(r"(P_)?(BHQ|CKQ|KIQ_P|DPQ)", table):
            assert chosen.startswith("WTMEC"), table
    assert own_weights >= 376


def test_real_subsamples(tmp_path, shared):
    def weight(*columns):
        data = {"survey": "nhanes", "cycles": ["2013-2014"], "tables": ["UCOTS", "GLU", "OGTT", "SMQ"]}
        return load(tmp_path, data, columns, data_dir=shared / "data").study.design.weight

    assert [weight("URXCOTT"), weight("LBXGLU", "LBXGLT"), weight("SMQ020")] == ["WTFSM", "WTSOG2YR", "WTINT2YR"]


@pytest.mark.parametrize("filled", [np.nan, 0])
def test_a_merge_of_real_tables_gives_each_variable_its_weight(tmp_path, shared, filled):
    expected = {"LBXGLU": "WTSAF2YR", "LBXGLT": "WTSOG2YR", "URXCOTT": "WTFSM", "BMXBMI": "WTMEC2YR"}
    expected |= {"DPQ010": "WTMEC2YR", "SMQ020": "WTINT2YR"}
    data = {"survey": "nhanes", "cycles": ["2013-2014"], "tables": ["GLU", "OGTT", "UCOTS", "BMX", "DPQ", "SMQ"]}
    weights = list(set(expected.values()))
    frame = load(tmp_path, data, [*expected, *weights], design={"weight": "WTINT2YR"}, data_dir=shared / "data").frame
    # Under other names, so that only the rows can tell.
    names = {name: name if name[:2] in ("LB", "UR") else f"v{k}" for k, name in enumerate(expected)}
    frame.fillna(dict.fromkeys(weights, filled)).rename(columns=names).to_parquet(tmp_path / "mine.parquet")
    mine = {"survey": "nhanes", "files": ["mine.parquet"]}
    assert {name: load(tmp_path, mine, [own]).study.design.weight for name, own in names.items()} == expected


@pytest.fixture
def merged(tmp_path):
    examined, fasting, tolerance = ROWS % 10 > 0, ROWS % 10 > 6, ROWS % 10 > 7
    columns = {"BMXBMI": among(examined), "LBXGH": among(examined), "HOME": 1, "ASKED": among(examined & (ROWS > 99))}
    columns |= {"LBXGLU": among(fasting), "LBXGLT": among(tolerance), "URXA": among(ROWS % 10 == 1), "WTKG": 70.0}
    weights = {"WTSAF2YR": among(fasting, 3e4), "WTSOG2YR": among(tolerance, 5e4), "WTSA2YR": (ROWS % 10 == 1) * 9e4}
    write(tmp_path / "mine.csv", **DEMO, **columns, **weights)
    return lambda *names, **options: load(tmp_path, {"survey": "nhanes", "files": ["mine.csv"]}, names, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "weight", "why"),
    [
        (["HOME"], "WTINT2YR", "household interview"),
        (["ASKED"], "WTMEC2YR", "only those who were examined have ASKED"),
        (["BMXBMI", "LBXGH"], "WTMEC2YR", "at the examination"),
        (["BMXBMI", "LBXGLU"], "WTSAF2YR", "only that subsample has LBXGLU"),
        (["LBXGLU", "LBXGLT"], "WTSOG2YR", "LBXGLT"),
        (["URXA"], "WTSA2YR", "URXA"),
    ],
)
def test_in_a_merged_file_the_rows_tell_the_component(merged, columns, weight, why):
    result = merged(*columns)
    assert (result.study.design.weight, result.warnings) == (weight, ())
    assert result.choices[0].startswith(f"Weight: {weight}, because") and why in result.choices[0]


def test_subsamples_that_do_not_nest_need_a_weight_for_each_analysis(merged):
    analyses = [{"name": "a", "formula": "LBXGLU ~ 1"}, {"name": "b", "formula": "URXA ~ 1"}]
    with pytest.raises(InputError, match=r"different subsamples.*own `weight`"):
        merged("LBXGLU", "URXA", analyses=analyses)
    analyses[1]["weight"] = "wtsa2yr"
    result = merged("LBXGLU", "URXA", analyses=analyses)
    assert (result.study.design.weight, result.study.analyses[1].weight, result.warnings) == ("WTSAF2YR", "WTSA2YR", ())
    analyses[1]["weight"] = "WTMEC2YR"
    assert (
        "analysis 'b': The weight WTMEC2YR is for a larger" in merged("LBXGLU", "URXA", analyses=analyses).warnings[0]
    )


def test_an_analysis_hears_that_it_could_use_a_larger_sample(merged):
    analyses = [{"name": "a", "formula": "LBXGLU ~ 1"}, {"name": "b", "formula": "BMXBMI ~ 1"}]
    assert "'b' shares that weight. With `weight: WTMEC2YR`" in merged("LBXGLU", "BMXBMI", analyses=analyses).choices[1]


def test_a_merge_that_lost_the_fasting_weight_is_doubted(tmp_path):
    write(tmp_path / "mine.csv", **DEMO, LBXGLU=among(ROWS % 10 > 6))
    assert "fasting subsample" in load(tmp_path, {"survey": "nhanes", "files": ["mine.csv"]}, ["LBXGLU"]).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "named", "pooled", "doubts"),
    [
        ({"WTSVOC2Y": 100, "WTSVOC4Y": 48}, "WTSVOC2Y", 48, 0),
        ({"WTSVOC2Y": 100, "WTSVOC4Y": 48}, None, 48, 0),
        ({"WTSSCAF2": 100, "WTSSCAF4": 48}, "WTSSCAF2", 48, 0),
        ({"WTUIO2YR": 100}, None, 50, 1),
    ],
)
def test_the_years_1999_to_2002_count_once(tmp_path, weights, named, pooled, doubts):
    for code, suffix in ((1, ""), (2, "_B")):
        write(tmp_path / f"DEMO{suffix}.XPT", SEQN=[code], SDDSRVYR=code, SDMVSTRA=1, SDMVPSU=1, WTMEC4YR=9, WTINT4YR=8)
        write(tmp_path / f"LAB{suffix}.XPT", SEQN=[code], LBXV=1, **weights)
    data = {"survey": "nhanes", "cycles": ["1999-2000", "2001-2002"], "tables": ["LAB"]}
    result = load(tmp_path, data, ["LBXV"], design={"weight": named})
    assert (result.frame["pooled_weight"].tolist(), len(result.warnings)) == ([pooled] * 2, doubts)
    own = load(tmp_path, data, ["LBXV"], analyses=[{"name": "a", "formula": "LBXV ~ 1", "weight": next(iter(weights))}])
    assert own.frame[own.study.analyses[0].weight].tolist() == [pooled] * 2


BRFSS = {"_STATE": 1, "SEQNO": [1, 2], "_STSTR": 1, "_PSU": [1, 2], "_LLCPWT": 5}
MEPS = {"DUPERSID": [1, 2], "VARSTR": 1, "VARPSU": [1, 2], "PERWT21F": 5, "SAQWT21F": 6}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("survey", "columns", "variable", "weight"),
    [
        ("meps", MEPS | {"K6SUM42": 3}, "K6SUM42", "SAQWT21F"),
        ("meps", MEPS | {"ADLHLP42": 3}, "ADLHLP42", None),
        ("brfss", BRFSS | {"CASTHDX2": 1, "_CLLCPWT": 2}, "CASTHDX2", "_CLLCPWT"),
        ("brfss", BRFSS | {"ACE": [1, None], "_LCPWTV2": [9, None]}, "ACE", "_LCPWTV2"),
        ("brfss", BRFSS | {"CORE": 1, "_LCPWTV2": [9, None]}, "CORE", None),
        ("dhs", {"V005": 1e6, "V021": [1, 2], "V022": 1, "D106": 1, "D005": 2e6}, "D106", "D005"),
    ],
)
def test_a_variable_of_a_subsample_asks_for_its_weight(tmp_path, survey, columns, variable, weight):
    data = {"survey": survey, "files": [write(tmp_path / "a.csv", **columns)]}
    assert [f"`weight: {weight}`" in text for text in load(tmp_path, data, [variable]).warnings] == [True] * bool(
        weight
    )
    assert not load(tmp_path, data, [variable], design={"weight": weight}).warnings
