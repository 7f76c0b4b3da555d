"""Presets beyond NHANES, against the agencies' own formulas, on real files where there are some."""

import numpy as np
import pandas as pd
import pytest
from made_files import load, write

from svybayes.data.imputations.versions import versions
from svybayes.tasks.design.stage import build_design


def mean_and_se(result, name, imputation=0):
    frame = versions(result.frame, result.study.data.imputations)[imputation]
    design = build_design(frame, result.study.design)
    rows = np.flatnonzero(frame[name].notna() & (design.weight > 0))
    y, weight = frame[name].to_numpy(float)[rows], design.weight[rows]
    mean = np.average(y, weights=weight)
    return mean, np.linalg.norm(design.variance(rows).deviations((weight * (y - mean) / weight.sum())[:, None]))


@pytest.mark.parametrize(
    ("survey", "file", "variable", "mean", "se"),
    [
        # svymean in R's survey 4.1, with options(survey.lonely.psu = "adjust").
        ("nhis", "nhis2024_adult.csv.gz", "no_diff", 0.5368017, 0.00427148),
        ("brfss", "brfss2016_smart.csv.gz", "bmi5", 2753.43, 8.37652),
        ("meps", "h197e.ssp", "ERXP17X", 1015.735, 30.2463),
        ("dhs", "dhs_model_women.csv.gz", "b3_01", 1332.198, 1.4181),
        ("pisa", "pisa_nld.csv.gz", "PVMATH", 538.0611, 3.19061),
    ],
)
def test_real_files_give_what_r_gives(tmp_path, shared, survey, file, variable, mean, se):
    result = load(tmp_path, {"survey": survey, "files": [file]}, [variable], data_dir=shared / "data")
    # R computes the mean again in each replicate, where this is its linear approximation.
    within = 0.01 if result.study.design.replicates.columns else 1e-3
    assert mean_and_se(result, variable) == (pytest.approx(mean, rel=1e-6), pytest.approx(se, rel=within))
    assert not result.warnings


def test_timss_follows_the_ieas_jackknife(tmp_path, shared):
    result = load(tmp_path, {"survey": "timss", "files": ["timss_aut.csv.gz"]}, ["ASMMAT"], data_dir=shared / "data")
    raw = pd.read_csv(shared / "data" / "timss_aut.csv.gz")
    full = np.average(raw.ASMMAT3, weights=raw.TOTWGT)
    halves = (np.where(zone == raw.JKZONE, 2 * (half == raw.JKREP), 1) for zone in set(raw.JKZONE) for half in (0, 1))
    variance = sum((np.average(raw.ASMMAT3, weights=raw.TOTWGT * factor) - full) ** 2 for factor in halves) / 2
    assert mean_and_se(result, "ASMMAT", 2) == pytest.approx((full, variance**0.5), rel=2e-3)
    assert "ASSSCI1" not in result.frame


def test_the_scf_extract_stands_for_all_families_in_each_implicate(tmp_path, shared):
    result = load(tmp_path, {"survey": "scf", "files": ["scfp2022excel.zip"]}, ["NETWORTH"], data_dir=shared / "data")
    assert result.frame.groupby("implicate").WGT.sum().tolist() == pytest.approx([131.3e6] * 5, rel=1e-3)
    assert ["replicate weights" in text for text in result.warnings] == [True]


def test_scf_replicates_count_the_times_drawn_and_serve_every_implicate(tmp_path):
    write(tmp_path / "p.csv", YY1=np.repeat([1, 2], 2), Y1=[11, 12, 21, 22], WGT=2)
    write(tmp_path / "r.csv", yy1=[1, 2], y1=[11, 21], wt1b1=[10, None], mm1=[2, None], wt1b2=[9, 11], mm2=1)
    result = load(tmp_path, {"survey": "scf", "files": ["p.csv", "r.csv"]})
    rows = result.frame[["implicate", "WGT", "wt1b1", "wt1b2"]].to_numpy().tolist()
    assert rows == [[1, 10, 20, 9], [2, 10, 20, 9], [1, 10, 0, 11], [2, 10, 0, 11]]
    assert (result.study.design.replicates.method, result.warnings) == ("bootstrap", ())


@pytest.mark.parametrize(
    ("survey", "columns"),
    [
        ("timss", {"IDCNTRY": [40, 56], "IDSTUD": 1, "TOTWGT": 3, "JKZONE": 1, "JKREP": 0}),
        ("yrbs", {"sitecode": "NY", "year": [2019, 2021], "weight": 3, "stratum": 1, "PSU": 1, "qn8": 1}),
        ("dhs", {"v000": ["KE7", "UG7"], "v005": 3e6, "v022": 1, "v021": 1}),
        ("gss", {"year": [2000, 2022], "id": 1, "wtssps": 3, "wtssnrps": [None, 4], "vstrat": 1, "vpsu": 1}),
    ],
)
def test_strata_of_different_countries_and_years_are_kept_apart(tmp_path, survey, columns):
    result = load(tmp_path, {"survey": survey, "files": [write(tmp_path / "a.csv", **columns)]})
    design = result.study.design
    assert (result.frame[design.strata].nunique(), result.frame[design.weight].tolist()) == (2, [3, 3])


def test_one_recent_year_of_the_gss_takes_the_nonresponse_weight(tmp_path):
    write(tmp_path / "a.csv", year=2022, id=[1, 2], wtssps=3, wtssnrps=4, vstrat=1, vpsu=[1, 2])
    assert load(tmp_path, {"survey": "gss", "files": ["a.csv"]}).study.design.weight == "wtssnrps"


def test_a_combined_nsduh_file_takes_the_weight_for_its_number_of_years(tmp_path):
    weights = {f"ANALWC{n}": 12 / n for n in range(1, 5)}
    write(tmp_path / "a.csv", QUESTID2=1, YEAR=[2014, 2015, 2016], VESTR=1, VEREP=1, **weights)
    result = load(tmp_path, {"survey": "nsduh", "files": ["a.csv"]})
    assert (result.study.design.weight, result.key) == ("ANALWC3", ("YEAR", "QUESTID2"))
    assert "redesigned in 2015" in result.warnings[0]
