from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from made_files import write

from svybayes.data.presets import BY_NAME
from svybayes.data.study_file import parse_study, read_study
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
