"""Copies of runs, against an S3 server that the test starts on loopback, with made-up credentials."""

import pandas as pd
import pytest
from running import LINEAR, run, svybayes, write_study, write_survey

from svybayes import InputError, load

pytestmark = pytest.mark.server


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
