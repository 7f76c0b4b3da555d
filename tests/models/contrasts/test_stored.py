"""Contrasts over different kinds of fit are the same in the study, on the loaded run, and from cached fits."""

import json

import numpy as np
import pandas as pd
import pytest
from running import manifest, run
from surveys import DESIGNS, assert_same, imputations, survey, table

import svybayes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]
ANALYSES = [
    {"name": "described", "describe": ["mean(real)", "mean(none)", "quantile(real, 0.5)"], "by": "sex"},
    {"name": "imputed", "describe": ["mean(score)", "quantile(score, 0.5)", "share(grade)"], "by": "sex"},
    {"name": "model", "formula": "real ~ sex"},
    {"name": "pooled", "formula": "score ~ sex", "margins": ["sex"]},
    {"name": "curve", "formula": "Surv(times, died) ~ 1", "family": "cox", "times": [0.5]},
]


def gap(name):
    return f"(`{name}`['sex=1'] - `{name}`['sex=0'])"


CONTRASTS = {
    "gap": gap("mean(real)"),
    "imputed gap": gap("mean(score)"),
    "empty": gap("mean(none)"),
    "medians": f"{gap('quantile(real, 0.5)')} - {gap('quantile(score, 0.5)')}",
    "odds": "`share(grade=0)`['sex=1'] / `share(grade=1)`['sex=1']",
    "nothing": f"sex['model'] - {gap('mean(real)')}",
    "nothing imputed": f"sex['pooled'] - {gap('mean(score)')}",
    "mixed": "`survival(t=0.5)` * `margin(sex=1)` + sex['model'] - `mean(real)`['sex=0']",
}
COLUMNS = ["mean", "median", "sd", "se", "df", "lower", "upper", "p_above_zero", "fmi", "n"]


@pytest.fixture(scope="module", params=["clustered", "calibrated-unclustered"])
def runs(request, tmp_path_factory):
    """A run, and a second whose fits all come from the cache."""
    folder, frame = tmp_path_factory.mktemp("stored"), survey().assign(none=0)
    for k, one in enumerate(imputations(frame, ["real", "categories"]), 1):
        frame[f"score{k}"], frame[f"grade{k}"] = one.real, one.categories
    frame.to_parquet(folder / "survey.parquet")
    data = {"files": "survey.parquet", "imputations": {"variables": {"score": "score[0-9]", "grade": "grade[0-9]"}}}
    study = {"name": "s", "data": data, "design": DESIGNS[request.param], "analyses": ANALYSES, "contrasts": CONTRASTS}
    (folder / "s.yaml").write_text(json.dumps(study))
    found = []
    for cached in (False, True):
        run(folder / "s.yaml", folder / "out")
        latest = (folder / "out" / "s" / "latest").resolve()
        assert {fit["cached"] for fit in manifest(latest)["fits"] if fit["analysis"] != "contrasts"} == {cached}
        found.append(svybayes.load(latest))
    return found


def test_a_loaded_run_gives_the_studys_contrasts(runs):
    expected = runs[0].estimates.query("analysis == 'contrasts'")[COLUMNS].to_numpy(float, na_value=np.nan)
    for one in runs:
        found = one.contrast(CONTRASTS)[COLUMNS].to_numpy(float, na_value=np.nan)
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-12, nan_ok=True)


def test_cached_fits_give_the_same_run(runs):
    pd.testing.assert_frame_equal(runs[0].estimates, runs[1].estimates)
    pd.testing.assert_frame_equal(runs[0].tests, runs[1].tests)


def test_a_published_contrast_can_be_part_of_another(runs):
    names = ["gap", "imputed gap", "odds", "mixed"]
    assert_same(runs[0].contrast({f"own {name}": f"`{name}`" for name in names}), table(runs[0]).loc[names])


def test_a_regression_and_a_description_of_one_gap_share_their_error(runs):
    rows = table(runs[0])
    for nothing, whole in (("nothing", "gap"), ("nothing imputed", "imputed gap")):
        assert rows.loc[nothing, ["mean", "se"]].abs().max() < 0.02 * rows.se[whole]
        assert rows.loc[nothing, ["lower", "upper"]].abs().max() < 0.5 * rows.se[whole]
    assert rows.imputations[["imputed gap", "mixed"]].tolist() == [3, 3] and pd.isna(rows.imputations["gap"])
