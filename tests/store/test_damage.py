"""Damaged runs, users' own files and full disks: nothing is lost, and nothing gets past a guard."""

import errno
import json
import re
import shutil

import docx
import openpyxl
import pytest
from running import LINEAR, contents, run, svybayes, write_study, write_survey

from svybayes import load
from svybayes.tasks.fit import stage as fitting
from svybayes.tasks.pipeline.backfill import RunStopped
from svybayes.tasks.pipeline.conductor import Conductor
from svybayes.tasks.publish import release

pytestmark = pytest.mark.slow
MEANS = {"name": "means", "describe": ["mean(y)"]}


def rewritten(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


DAMAGE = {
    "a cut manifest": ("manifest.json", lambda path: path.write_text("{")),
    "a list for a manifest": ("manifest.json", lambda path: path.write_text("[]")),
    "no manifest": ("manifest.json", lambda path: path.unlink()),
    "no fits": ("manifest.json", rewritten(fits=None)),
    "an empty study": ("manifest.json", rewritten(study={})),
    "other estimates": (
        "estimates.parquet",
        lambda path: path.write_bytes(path.with_name("tests.parquet").read_bytes()),
    ),
    "an edited manifest": ("manifest.json", rewritten(data_rows=1)),
    "no folder": ("", shutil.rmtree),
}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    run(write_study(folder, [MEANS], expect={"largest_shift": 5}), folder / "out")
    return folder


@pytest.fixture
def home(first, tmp_path):
    """A study, and an output folder with one run of it."""
    return shutil.copytree(first, tmp_path / "home", symlinks=True)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_latest_that_cannot_be_read_holds_a_guarded_run(home, damage):
    out, (name, harm) = home / "out", DAMAGE[damage]
    harm((old := load(out / "small").path) / name)
    write_survey(home, shift=9)
    assert "was not compared" in run(home / "small.yaml", out, "--keep-runs", "1", code=1)
    assert (out / "small" / "latest").resolve() == old
    (held,) = (out / "small" / "held").iterdir()
    assert "held" in svybayes("runs", "--out", out)
    assert svybayes("diff", old, held, code=2).startswith("Error")
    svybayes("promote", held)
    assert load(out / "small").path.name == held.name


def test_retention_leaves_a_user_s_notes_and_edits(home):
    old = load(home / "out" / "small").path
    (old / "draws" / "notes.txt").write_text("mine")
    (old / "tables.docx").write_text("with my comments")
    run(home / "small.yaml", home / "out", "--keep-runs", "1")
    assert set(contents(old).values()) == {b"mine", b"with my comments"}
    assert old.name not in svybayes("runs", "--out", home / "out")


def test_a_full_disk_is_cleared_before_publishing_but_never_of_latest(home, monkeypatch):
    out, oldest = home / "out", load(home / "out" / "small").path
    run(home / "small.yaml", out)
    latest, write = load(out / "small").path, release.write_manifest

    def on_a_disk_that_holds_two_runs(folder, manifest):
        if len(list((out / "small").glob("2*"))) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(folder, manifest)

    monkeypatch.setattr(release, "write_manifest", on_a_disk_that_holds_two_runs)
    assert "Free some space" in run(home / "small.yaml", out, code=1)
    assert oldest.exists()
    assert "The disk is full" in run(home / "small.yaml", out, "--keep-runs", "2")
    assert not oldest.exists() and latest.exists() and load(out / "small").path != latest


def test_office_files_name_their_run_its_status_and_every_warning(home):
    def texts(folder):
        sheets = openpyxl.load_workbook(folder / "tables.xlsx")
        cells = {sheet.title: " ".join(str(cell) for row in sheet.values for cell in row) for sheet in sheets}
        word = " ".join(paragraph.text for paragraph in docx.Document(folder / "tables.docx").paragraphs)
        return word, " ".join(cells.values()), cells["Table 1"]

    write_survey(home, shift=9).iloc[:500].to_csv(home / "survey.csv", index=False)
    run(home / "small.yaml", home / "out", code=1)
    (held,) = (home / "out" / "small" / "held").iterdir()
    manifest = load(held).manifest
    assert len(manifest["warnings"]) >= 3
    assert all(warning in text for warning in manifest["warnings"] for text in texts(held)[:2])
    for text in texts(held):
        assert f"Held run {held.name}, started {manifest['started'][:10]}" in text and "Do not quote it" in text
    svybayes("promote", held)
    for text in texts(held):
        assert f"Complete run {held.name}" in text and "promoted" in text and "Do not quote it" not in text
    run(home / "small.yaml", home / "out")
    repeated = load(home / "out" / "small").path
    assert all(repeated.name in text and held.name not in text and "moved" not in text for text in texts(repeated))


def test_a_run_that_is_stopped_while_it_is_written_leaves_nothing(home, monkeypatch):
    def stop(_):
        raise RunStopped("stopped")

    before = contents(home / "out" / "small")
    monkeypatch.setattr(Conductor, "checkpoint", stop)
    run(home / "small.yaml", home / "out", code=1)
    assert contents(home / "out" / "small") == before


def test_a_failed_run_links_to_the_last_good_report(home, monkeypatch):
    good = load(home / "out" / "small").path
    monkeypatch.setattr(fitting, "fit_job", lambda job: 1 / 0)
    run(write_study(home, [LINEAR]), home / "out", "--runner", "serial", code=1)
    (failed,) = (home / "out" / "small" / "failed").iterdir()
    link = re.search('href="([^"]*)">Open the last good report', (failed / "report.html").read_text())[1]
    assert (failed / link).resolve() == good / "report.html"
    assert "Failed" in (home / "out" / "index.html").read_text()
