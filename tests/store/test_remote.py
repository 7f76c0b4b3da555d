"""Copies of runs, against S3 and SFTP servers that the tests start on loopback, with made-up credentials."""

import socket

import pandas as pd
import pytest
from running import LINEAR, run, svybayes, write_study, write_survey
from sftp_server import sftp_server

from svybayes import InputError, load

pytestmark = pytest.mark.server
MEANS = {"name": "means", "describe": ["mean(y)"]}


def test_a_copy_that_fails_halfway_is_unseen_and_the_next_run_completes_it(tmp_path, s3):
    study, out, address = write_study(tmp_path, [LINEAR]), tmp_path / "out", "s3://results/runs"
    options = ["--copy-to", address, "--if-changed", "--keep-runs", "1"]
    run(study, out, *options)
    first = load(out / "small")
    pd.testing.assert_frame_equal(load(f"{address}/small").draws(), first.draws())

    s3.refused, unsent = "estimates.parquet", []
    for shift in (0.1, 0.2):
        write_survey(tmp_path, shift)
        assert "The next run completes it" in run(study, out, *options, code=1)
        unsent.append(load(out / "small"))
    half = f"{address}/small/{unsent[-1].path.name}"
    assert s3.files.exists(f"{half}/analytic.parquet")
    assert load(f"{address}/small/latest").manifest == first.manifest
    with pytest.raises(InputError, match="no whole run"):
        load(half)

    s3.refused = None
    assert "no run was written" in run(study, out, *options)
    pd.testing.assert_frame_equal(load(f"{address}/small").estimates, unsent[-1].estimates)
    assert load(f"{address}/small/{unsent[0].path.name}").manifest == unsent[0].manifest

    assert "the copy failed" in run(study, out, "--copy-to", "s3://misspelt/runs", code=1)
    assert not s3.files.exists("misspelt")


def test_a_copy_to_a_folder_follows_promote_and_has_no_trials(tmp_path):
    study, out, address = write_study(tmp_path, [LINEAR]), tmp_path / "out", (tmp_path / "drive").as_uri()
    run(study, out, "--copy-to", address)
    first = load(out / "small").path
    run(study, out, "--copy-to", address)
    run(study, out, "--copy-to", address, "--trial")
    svybayes("promote", first, "--copy-to", address)
    assert load(f"{address}/small").manifest["run_id"] == first.name
    assert len(list((tmp_path / "drive").rglob("manifest.json"))) == 2


@pytest.fixture
def no_keys(tmp_path, monkeypatch):
    """The user's own SSH keys are not offered to a test's server."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)


def test_sftp_gives_the_data_takes_the_runs_and_moves_latest(tmp_path, no_keys):
    write_survey(root := tmp_path / "server")
    with sftp_server(root) as address:
        study, out = write_study(tmp_path, [MEANS], data={"files": [f"{address}/survey.csv"]}), tmp_path / "out"
        for shift in (0, 0.1):
            write_survey(root, shift)
            assert "sesame" not in run(study, out, "--copy-to", f"{address}/runs")
        pd.testing.assert_frame_equal(load(f"{address}/runs/small").estimates, load(out / "small").estimates)
        printed = run(study, out, "--copy-to", f"{address.replace('sesame', 'barley')}/runs", code=1)
    assert "Authentication failed" in printed and "barley" not in printed


def test_a_store_that_never_answers_times_out(tmp_path, monkeypatch, no_keys):
    monkeypatch.setenv("SVYBAYES_STORE_TIMEOUT", "0.5")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"sftp://team:made-up@127.0.0.1:{silent.getsockname()[1]}/runs"
        printed = run(write_study(tmp_path, [MEANS]), tmp_path / "out", "--copy-to", address, code=1)
    assert "timed out" in printed and load(tmp_path / "out" / "small")


def test_a_damaged_run_is_neither_sent_nor_loaded_and_blocks_no_other(tmp_path):
    study, out, drive = write_study(tmp_path, [MEANS]), tmp_path / "out", tmp_path / "drive"
    options, owed = ["--copy-to", drive.as_uri(), "--keep-runs", "1"], []
    drive.write_text("a file where the folder should be")
    for _ in range(2):
        run(study, out, *options, code=1)
        owed.append(load(out / "small").path)
    (owed[0] / "estimates.parquet").write_text("edited")
    drive.unlink()
    assert "estimates.parquet was changed or lost" in run(study, out, *options)
    assert [(drive / "small" / one.name).exists() for one in owed] == [False, True]
    assert [one.exists() for one in owed] == [True, False]

    copy = drive / "small" / load(out / "small").path.name
    (copy / "estimates.parquet").write_bytes((copy / "tests.parquet").read_bytes())
    with pytest.raises(InputError, match="does not match the manifest"):
        _ = load(f"{drive.as_uri()}/small").estimates
    run(study, out, *options, "--if-changed")
    assert len(load(f"{drive.as_uri()}/small").estimates) == 1
    (copy / "manifest.json").write_text((copy / "manifest.json").read_text().replace('"complete"', '"trial"'))
    with pytest.raises(InputError, match="its own checksum"):
        load(f"{drive.as_uri()}/small")
