"""The studies in `reference/` on the real survey files, through the command, against R's survey and the papers."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"
STUDIES = sorted(path.stem for path in REFERENCE.glob("studies/*.yaml"))
EXPECTED = pd.read_csv(REFERENCE / "expected.csv", keep_default_na=False)


def published(path):
    table = pd.read_parquet(path).rename(columns={"term": "parameter"}).fillna({"subgroup": ""})
    return table.set_index(["analysis", "subgroup", "parameter"])


def test_every_study_has_expected_values_and_every_value_has_a_study():
    assert sorted(set(EXPECTED["study"])) == STUDIES != []


@pytest.mark.parametrize("study", STUDIES)
def test_estimates_agree_with_the_reference(shared, tmp_path, study):
    arguments = ["run", REFERENCE / "studies" / f"{study}.yaml", "--data-dir", shared / "data", "--out", tmp_path]
    run = subprocess.run([sys.executable, "-m", "svybayes", *arguments, "--no-prefect"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Traceback" not in run.stderr
    expected = EXPECTED.query("study == @study").copy()
    tables = {name: published(tmp_path / study / "latest" / f"{name}.parquet") for name in set(expected["table"])}
    expected["found"] = [
        tables[row.table].loc[(row.analysis, row.subgroup, row.parameter), row.column] for row in expected.itertuples()
    ]
    misses = expected[~((expected["found"] - expected["value"]).abs() <= expected["tolerance"])]
    assert misses.empty, misses.to_string()
