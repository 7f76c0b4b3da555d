"""PIAAC and the European Social Survey, on simulated files with their columns."""

import numpy as np
import pandas as pd
import pytest

import svybayes
from svybayes.data.text.study_file import parse_study
from svybayes.errors import InputError, SurveyWarning
from svybayes.tasks.scaffold import scaffold

SCALES = {"JK1": 79 / 80, "JK2": 1, "FAY": 1 / (80 * 0.7**2)}


def country(method):
    random, number = np.random.default_rng(len(method) + ord(method[2])), ord(method[2])
    count, row = 45 if method == "JK2" else 80, np.arange(720)
    weight, zone, half = random.uniform(50, 150, 720), row % count, 1 - 2 * (row // count % 2)
    here = zone[:, None] == np.arange(80)
    factors = {
        "JK1": np.where(here, 0, 80 / 79),
        "JK2": 1 + here * half[:, None],
        "FAY": 1 + 0.7 * half[:, None] * random.choice([-1, 1], (80, 80))[zone],
    }[method] * (1 + random.normal(0, 0.03, (720, 80)) * (np.arange(80) < count))
    frame = pd.DataFrame(np.c_[weight, weight[:, None] * factors]).add_prefix("SPFWT")
    about = {"VEMETHOD": method, "VENREPS": count, "VEFAYFAC": 0.3 if method == "FAY" else None}
    scores = {f"PVLIT{n}": random.normal(270, 40, 720) for n in range(1, 11)}
    return frame.assign(CNTRYID=number, SEQID=row, y=random.normal(5, 2, 720), **about, **scores)


def total_and_se(frame):
    totals = frame.y @ frame.filter(like="SPFWT").to_numpy()
    return totals[0], np.sqrt(SCALES[frame.VEMETHOD[0]] * ((totals[1:] - totals[0]) ** 2).sum())


def described(folder, statistic, columns, by=(), **data):
    frame = svybayes.read(columns, data_dir=folder, **data)
    return svybayes.describe(frame, [statistic], by=list(by)).estimates


@pytest.mark.parametrize("methods", [["JK1"], ["JK2"], ["FAY"], ["JK1", "JK2", "FAY"]])
def test_each_country_of_piaac_gets_its_own_variance(tmp_path, methods):
    for method in methods:
        country(method).to_csv(tmp_path / f"prg{method}.csv", index=False)
    found = described(tmp_path, "total(y)", ["y", "CNTRYID"], ["CNTRYID"], survey="piaac", files=["prg*.csv"])
    np.testing.assert_allclose(found[["mean", "se"]], [total_and_se(country(one)) for one in methods], rtol=1e-8)


@pytest.mark.parametrize(("method", "guess"), [("JK1", None), ("JK2", 1)])
def test_init_knows_piaac_and_guesses_the_scale_of_such_replicates(tmp_path, method, guess):
    country(method).to_csv(tmp_path / "a.csv", index=False)
    study = parse_study(scaffold(str(tmp_path / "a.csv")), "new")
    assert (study.data.survey, study.analyses[0].formula) == ("piaac", "PVLIT ~ 1")
    country(method).rename(columns=lambda name: name.replace("SPFWT", "REPWT")).to_csv(tmp_path / "b.csv", index=False)
    replicates = parse_study(scaffold(str(tmp_path / "b.csv")), "new").design.replicates
    assert (replicates.method, replicates.scale) == ("jackknife", guess)


def test_piaac_without_a_usable_method(tmp_path):
    country("FAY").drop(columns="VEFAYFAC").to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="FAY with its coefficient"):
        svybayes.read(["y"], data_dir=tmp_path, survey="piaac", files=["a.csv"])
    country("JK2").drop(columns="VEMETHOD").to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(SurveyWarning, match="lack VEMETHOD"):
        svybayes.read(["y"], data_dir=tmp_path, survey="piaac", files=["a.csv"])


def ess(number):
    random, row = np.random.default_rng(number), np.arange(400)
    frame = pd.DataFrame({"essround": number, "cntry": np.where(row < 200, "DE", "IS"), "idno": row % 200})
    frame = frame.assign(
        stratum=row % 5, psu=row % 20, pspwght=random.uniform(0.5, 1.5, 400), y=random.normal(size=400)
    )
    frame["pweight"] = np.where(row < 200, 3.0, 0.03)
    return frame.assign(anweight=frame.pspwght * frame.pweight)


def ess_total(frame):
    """With its standard error, by the formula for PSUs drawn with replacement."""
    totals = (frame.y * frame.anweight * 1e4).groupby([frame.essround, frame.cntry, frame.stratum, frame.psu]).sum()
    strata = totals.groupby(level=[0, 1, 2])
    return np.array([totals.sum(), np.sqrt((strata.var() * strata.size()).sum())])


def test_the_ess_with_and_without_its_analysis_weight_and_pooled(tmp_path):
    ess(9).to_csv(tmp_path / "9.csv", index=False)
    ess(8).drop(columns=["anweight", "psu", "stratum"]).to_csv(tmp_path / "8.csv", index=False)
    ess(8)[["cntry", "idno", "psu", "stratum"]][::-1].to_csv(tmp_path / "design.csv", index=False)
    ess(8).drop(columns="anweight").to_csv(tmp_path / "whole8.csv", index=False)
    for files, right in (
        (["9.csv"], ess_total(ess(9))),
        (["8.csv", "design.csv"], ess_total(ess(8))),
        ([["whole8.csv", "9.csv"]], ess_total(pd.concat([ess(8), ess(9)], ignore_index=True)) / 2),
    ):
        found = described(tmp_path, "total(y)", ["y"], survey="ess", files=files)
        np.testing.assert_allclose(found[["mean", "se"]].iloc[0], right, rtol=1e-8)
    assert parse_study(scaffold(str(tmp_path / "9.csv")), "new").data.survey == "ess"
    with pytest.warns(SurveyWarning, match="sample design data file"):
        svybayes.read(["y"], data_dir=tmp_path, survey="ess", files=["8.csv"])
    with pytest.warns(SurveyWarning, match="sizes of countries"):
        svybayes.read(["y"], data_dir=tmp_path, survey="ess", files=["9.csv"], design={"weight": "pspwght"})
