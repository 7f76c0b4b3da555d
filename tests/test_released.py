"""What was released keeps working: the names in `released/interface.txt`, and the stores in `released/*.tar.xz`.

Each archive holds a simulated survey, its study, and what one format version or one release wrote from them. Never
rewrite one: a new version or release adds its own.
"""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from interface import interface, recorded
from running import contents, run, svybayes

from svybayes import load
from svybayes.data.sources import warehouse
from svybayes.store import parquet

RELEASED = Path(__file__).parent / "released"


def test_the_interface_only_grows():
    lost, new = sorted(recorded() - interface()), sorted(interface() - recorded())
    assert not lost, "Users' programs rely on these. Keep them, beside any new names."
    assert not new, "Record these: python tests/support/interface.py"


def unpacked(name, folder):
    with tarfile.open(RELEASED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    for path in folder.rglob("*"):
        path.touch()  # a warehouse drops what has long gone unused
    return folder


@pytest.fixture(params=range(1, max(parquet.FORMAT_VERSION, warehouse.FORMAT_VERSION) + 1))
def stored(request, tmp_path):
    return unpacked(f"format-{request.param}", tmp_path)


@pytest.fixture
def second_release(tmp_path):
    """Release 9ce7a32's run of a description, margins, imputations, survival, small areas and a contrast."""
    return unpacked("release-9ce7a32", tmp_path)


def test_a_stored_run_opens_whole(stored):
    old = load(stored / "out" / "small")
    for name in ("estimates", "curves", "design", "replicate_weights", "analytic"):
        written = pq.read_table(old.path / f"{name}.parquet").to_pandas()
        assert len(written)
        pd.testing.assert_frame_equal(getattr(old, name)[written.columns], written)
    assert old.analyses == ["regional", "curve"]
    slope = old.estimates.query("subgroup == 'region=north' and parameter == 'x'")["mean"].item()
    assert np.isclose(old.to_arviz("regional", "region=north")["posterior"]["x"].mean(), slope)
    assert old.path.name in svybayes("runs", "--out", stored / "out")


def test_a_stored_warehouse_opens_whole(stored):
    folder = stored / "out" / ".work" / "small" / "warehouse"
    paths = list(folder.glob("*/*.duckdb"))
    assert len(paths) == 2
    survey = pd.read_csv(stored / "survey.csv").drop(columns="unused")
    for path in paths:
        table = warehouse.Warehouse(folder).table(path, lambda: pytest.fail("the stored table could not be read"))
        assert table.frame[survey.columns].to_dict("list") == survey.to_dict("list")


def test_a_stored_study_runs_again_beside_its_old_run(stored):
    old = load(stored / "out" / "small")
    before = contents(old.path)
    run(stored / "small.yaml", stored / "out", "--analysis", "regional")
    assert contents(old.path) == before
    (folder,) = (stored / "out" / "small" / "partial").iterdir()
    assert "removed" in svybayes("diff", old.path, folder)
    then, now = old.estimates.query("analysis == 'regional'"), pd.read_parquet(folder / "estimates.parquet")
    assert (np.abs(now["mean"] - then["mean"]) < 0.3 * then["se"]).all()


def test_a_run_of_the_second_release_opens_whole(second_release):
    old = load(second_release / "out" / "wide")
    for name in ("tests", "checks", "areas"):
        written = pq.read_table(old.path / f"{name}.parquet").to_pandas()
        assert len(written)
        pd.testing.assert_frame_equal(old.table(name)[written.columns], written)
    assert old.analyses == ["table", "model", "pooled", "survival", "counties", "contrasts"]
    assert len(old.save_figures(second_release / "figures", "svg")) == len(list(old.path.glob("figures/*.svg")))
    then = (second_release / "summary.txt").read_text(encoding="utf-8").replace("3.0 imputations", "3 imputations")
    assert str(old.summary()).replace("3.0 imputations", "3 imputations").split() == then.split()


def test_a_run_of_the_second_release_gives_the_answers_that_it_gave(second_release):
    old, columns = load(second_release / "out" / "wide"), ["mean", "se", "lower", "upper"]
    gap = old.contrast("`mean(ill)`['sex=2'] - `mean(ill)`['sex=1']")
    assert np.allclose(gap[columns], [0.01226, 0.04338, -0.08429, 0.09848], atol=1e-5)
    assert np.allclose(old.contrast("exp(x['model'])")[columns], [1.92791, 0.29538, 1.36674, 2.64538], atol=1e-5)
    predicted = old.predict({"x": 1.0, "sex": 2}, analysis="model")
    assert np.allclose(predicted[columns], [0.52952, 0.03984, 0.44381, 0.61524], atol=1e-5)
    region = old.joint_region(["x['model']", "x['pooled']"])
    assert np.allclose(region.centre, [0.65643, 0.81401], atol=1e-5)
    assert region.contains([0.7, 0.8])
    assert not region.contains([0.0, 0.8])


@pytest.mark.slow
def test_a_study_of_the_second_release_runs_again_with_all_that_it_published(second_release):
    old = load(second_release / "out" / "wide")
    run(second_release / "wide.yaml", second_release / "out")
    new, key = load(second_release / "out" / "wide"), ["analysis", "subgroup", "parameter"]
    assert new.manifest["review"]["compared_with"] == old.manifest["run_id"]
    both = old.estimates.merge(new.estimates, "left", key, suffixes=("", "_new"))
    assert (np.abs(both["mean_new"] - both["mean"]) < 0.3 * both["sd"]).all()
    assert set(old.manifest["files"]) <= set(new.manifest["files"])
    assert set(old.manifest) <= set(new.manifest)
    for then, now in zip(old.manifest["fits"], new.manifest["fits"], strict=True):
        assert set(then) <= set(now)
        assert set(then["details"]) <= set(now["details"])
        assert all(isinstance(text, str) for text in (*now["warnings"], *now["notes"], now["methods"]))
