import os
from dataclasses import replace

import pytest

from svybayes.errors import InputError
from svybayes.tasks.fit.runners import Runner
from svybayes.tasks.pipeline.operations import Operations
from svybayes.tasks.pipeline.settings import Settings


def test_settings_reach_a_served_run_unchanged_and_confined(tmp_path, monkeypatch):
    settings = Settings(tmp_path / "out", tmp_path, ("a", "b.c"), Runner("process", 3), studies={"s": tmp_path / "s"})
    operations = Operations(True, 3, 1.5, 20.0, 90.0, "s3://b/r", ("a/b", "c/d"), "https://example.invalid/runs")
    settings = replace(settings, operations=operations)
    monkeypatch.setattr(os, "environ", settings.environment())
    assert Settings.from_environment() == replace(settings, confined=True)


@pytest.mark.parametrize(
    ("environment", "message"),
    [({}, "Set SVYBAYES_STUDY_DIR and SVYBAYES_OUT"), ({"SVYBAYES_OUT": "out", "SVYBAYES_STUDY_DIR": "/"}, "absolute")],
)
def test_a_worker_without_named_folders_runs_nothing(monkeypatch, environment, message):
    monkeypatch.setattr(os, "environ", environment)
    with pytest.raises(InputError, match=message):
        Settings.from_environment()


def test_a_deployed_run_takes_studies_only_from_the_study_folder(tmp_path):
    folder = tmp_path / "studies"
    folder.mkdir()
    for path in (folder / "mine.yaml", folder / "notes.txt", tmp_path / "other.yaml"):
        path.touch()
    (folder / "link.yaml").symlink_to(tmp_path / "other.yaml")
    settings = Settings(confined=True, study_dir=folder)
    assert settings.study_file("mine") == settings.study_file("mine.yaml") == folder / "mine.yaml"
    for study in ("../other.yaml", str(tmp_path / "other.yaml"), "link", "notes.txt", ""):
        with pytest.raises(InputError, match="not one of the studies"):
            settings.study_file(study)
