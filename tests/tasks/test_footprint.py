"""A run may skip reading the data only when reading them would give the same."""

import os

import pytest
from running import run, write_study, write_survey

from svybayes import load
from svybayes.tasks.ingest import stage as ingest

MEAN = [{"name": "mean", "describe": ["mean(y)"]}]


@pytest.fixture
def study(tmp_path):
    path = write_study(tmp_path, MEAN, data={"files": ["SURVEY.csv"]})
    run(path, tmp_path / "out")
    return path


def mean_after(study, *options):
    run(study, study.parent / "out", *options)
    return load(study.parent / "out" / "small").estimates["mean"].item()


@pytest.mark.slow
def test_unchanged_files_are_not_read_and_new_labels_refit_nothing(study, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ingest, "ingest", lambda *_, **__: pytest.fail("the data were read"))
        assert "Data: 600 rows from SURVEY.csv" in run(study, tmp_path / "out")
    write_study(tmp_path, MEAN, data={"files": ["SURVEY.csv"]}, labels={"y": "Score"})
    assert "mean: unchanged" in run(study, tmp_path / "out")
    assert load(tmp_path / "out" / "small").estimates["label"].item() == "Score, mean"


@pytest.mark.slow
def test_an_edit_that_keeps_the_size_and_the_time_is_noticed(study, tmp_path):
    before, file = mean_after(study), tmp_path / "survey.csv"
    status = file.stat()
    file.write_text(file.read_text().replace("x,y", "y,x", 1))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert mean_after(study) != pytest.approx(before, abs=0.5)


@pytest.mark.slow
def test_another_folder_or_a_file_that_fits_the_name_better_is_noticed(study, tmp_path):
    before = mean_after(study)
    write_survey(tmp_path / "other", shift=1)
    assert mean_after(study, "--data-dir", tmp_path / "other") == pytest.approx(before + 1)
    assert mean_after(study) == pytest.approx(before)
    (tmp_path / "other" / "survey.csv").replace(tmp_path / "SURVEY.csv")
    assert mean_after(study) == pytest.approx(before + 1)
