import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from made_files import write

from svybayes.data.presets import BY_NAME
from svybayes.data.text.study_file import parse_study, read_study
from svybayes.errors import InputError
from svybayes.tasks.ingest.stage import ingest
from svybayes.tasks.scaffold import scaffold


@pytest.mark.parametrize("preset", BY_NAME)
def test_every_preset_has_a_study(preset):
    study = parse_study(scaffold(preset, name="mine"), "new")
    assert (study.name, study.data.survey) == ("mine", preset)


def test_a_study_for_a_file_guesses_its_design_and_ingests(tmp_path):
    path = tmp_path / "Wave #1: it's [new].sav"
    frame = pd.DataFrame({"id": range(4), "height": [1, 2, 3, 3], "weight": 70, "finalwgt": 2, "stratum": 1, "PSU": 1})
    pyreadstat.write_sav(frame, str(path), column_labels={"height": "Height\nlevel: 0.5"})
    study = parse_study(scaffold(str(path)), "new")
    assert (study.design.weight, study.design.strata, study.design.psu) == ("finalwgt", "stratum", "PSU")
    assert (study.name, study.level, study.analyses[0].formula) == ("wave-1-it-s-new", 0.95, "height ~ 1")
    assert len(ingest(study, data_dir=tmp_path, warehouse_dir=tmp_path / "w", columns=["height"]).frame) == 4


def test_a_known_survey_gets_its_preset_and_an_unknown_design_stays_open(tmp_path):
    write(tmp_path / "a.csv", ANALWT_C=[1], VESTR=1, VEREP=1, CIGMON=0)
    assert parse_study(scaffold(str(tmp_path / "a.csv")), "new").data.survey == "nsduh"
    write(tmp_path / "b.csv", y=[1], a_wt=1, b_wt=2)
    assert parse_study(scaffold(str(tmp_path / "b.csv")), "new").design.weight is None


def test_refusals():
    with pytest.raises(InputError, match=r"neither a data file nor a preset\. Did you mean 'nhanes'"):
        scaffold("nhames")
    with pytest.raises(InputError, match="not a usable name"):
        scaffold("nhanes", name="my study")


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "examples").glob("nhanes-*.yaml")), ids=lambda p: p.stem
)
def test_the_nhanes_examples_ingest_from_the_real_files(tmp_path, shared, monkeypatch, path):
    from svybayes.tasks.plan.prepare import columns_used

    monkeypatch.setenv("SVYBAYES_NHANES_URL", "downloads://are-off")
    study = read_study(path)
    result = ingest(study, data_dir=shared / "data", warehouse_dir=tmp_path, columns=columns_used(study))
    assert result.frame[result.study.design.weight].sum() == pytest.approx(300e6, rel=0.06)
    assert result.warnings == ()


def half_samples(size):
    return np.random.default_rng(1).choice([-1, 1], (size, 16))


@pytest.mark.parametrize(
    ("factors", "expected"),
    [
        ((1 - np.eye(16)) * 16 / 15, {"method": "jackknife"}),
        (1 + np.vstack([np.eye(16), -np.eye(16)]), {"method": "jackknife", "scale": 1}),
        (1 + half_samples(400), {"method": "brr"}),
        (1 + 0.7 * half_samples(400), {"method": "fay", "rho": 0.3}),
        (1 + 2**-1.5 * np.diff(half_samples(401), axis=0), {"method": "sdr"}),
        (np.random.default_rng(1).poisson(1, (400, 16)), {"method": "bootstrap"}),
    ],
)
def test_replicate_weights_and_their_method_are_recognised(tmp_path, factors, expected):
    replicates = {f"repwt{n + 1}": 50 * column for n, column in enumerate(factors.T)}
    write(tmp_path / "a.csv", y=np.arange(len(factors)) / 2, finalwt=50, **replicates)
    design = parse_study(scaffold(str(tmp_path / "a.csv")), "new").design
    assert design.weight == "finalwt"
    assert design.replicates.model_dump(exclude_unset=True) == expected | {"columns": "repwt[0-9]+"}


def test_imputations_are_recognised(tmp_path):
    write(tmp_path / "a.csv", w=1, y=[1.5, 2, 3, 4], _mi_m=[1, 1, 2, 2])
    assert parse_study(scaffold(str(tmp_path / "a.csv")), "new").data.imputations.column == "_mi_m"
    write(tmp_path / "b.csv", w=1, **{f"pvlit{n}": [n, 2.5] for n in (1, 2, 3)})
    study = parse_study(scaffold(str(tmp_path / "b.csv")), "new")
    assert (study.data.imputations.variables, study.analyses[0].formula) == ({"pvlit": "pvlit[0-9]+"}, "pvlit ~ 1")


@pytest.mark.parametrize(
    ("file", "survey"),
    [
        ("timss_aut.csv.gz", "timss"),
        ("pisa2012_usa.csv", "pisa"),
        ("UCOTS_H.xpt.gz", "nhanes"),
        ("RXQ_RX_H.xpt.gz", "nhanes"),
        ("h197e.ssp", "meps"),
        ("apistrat.csv", None),
    ],
)
def test_a_study_for_a_real_file_is_ready_to_fit(tmp_path, shared, file, survey):
    from svybayes.tasks.plan.prepare import columns_used
    from svybayes.tasks.plan.stage import plan_fits

    study = parse_study(scaffold(str(shared / "data" / file)), "new")
    data = ingest(study, data_dir=tmp_path, warehouse_dir=tmp_path, columns=columns_used(study))
    assert study.data.survey == survey
    assert len(plan_fits(data.frame, data.study, ())[1]) == (5 if survey in ("timss", "pisa") else 1)


def test_a_design_that_only_labels_name_is_found(tmp_path):
    labels = {
        "weight": "Weight (kg)",
        "v1": "Final sampling weight",
        "v2": "Sampling stratum",
        "v3": "Primary sampling unit",
        "v4": "Number of PSUs in the stratum",
    }
    row = np.arange(24)
    frame = pd.DataFrame({"weight": 60 + row / 2, "v1": 10, "v2": row % 3, "v3": row % 6, "v4": 2})
    frame.to_stata(tmp_path / "a.dta", write_index=False, variable_labels=labels)
    design = parse_study(scaffold(str(tmp_path / "a.dta")), "new").design
    assert (design.weight, design.strata, design.psu, design.fpc) == ("v1", "v2", "v3", None)


def test_a_person_file_of_the_cps_keeps_its_preset(tmp_path):
    write(tmp_path / "pppub23.csv", PH_SEQ=np.arange(40) // 2, PPPOS=[41, 42] * 20, MARSUPWT=150_000, A_AGE=range(40))
    assert parse_study(scaffold(str(tmp_path / "pppub23.csv")), "new").data.survey == "cps-asec"


def test_a_study_for_a_lake_or_a_table(tmp_path):
    frame = pd.DataFrame({"y": np.arange(8) / 2, "finalwt": 2, "year": [1, 2] * 4})
    frame.to_parquet(tmp_path / "lake", partition_cols=["year"])
    with closing(sqlite3.connect(tmp_path / "w.db")) as connection:
        frame.to_sql("people", connection, index=False)
        frame.head(1).to_sql("other", connection, index=False)
    for path, table in (("lake", None), ("lake/*/*.parquet", None), ("w.db", "people")):
        study = parse_study(scaffold(str(tmp_path / path), table=table), "new")
        assert ingest(study, data_dir=tmp_path, warehouse_dir=tmp_path / "out", columns=[]).frame.finalwt.sum() == 16
