"""What an analysis takes, and what it does with a subgroup that cannot be fitted."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from designs import DESIGNS

import svybayes


def fit(frame, formula, **keys):
    return svybayes.fit(frame, formula, design=DESIGNS["plain"], **keys)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"z": lambda d: d.z.where(d.band < 2, d.x)}, "'z' is collinear"),
        ({"y": lambda d: d.y.where(d.band < 2)}, "none of its rows is complete"),
        ({"band": lambda d: np.where(d.index == 0, 2, d.half)}, "one value on all rows"),
    ],
)
def test_a_subgroup_that_cannot_be_fitted_gets_null_rows_beside_the_others(staged, change, reason):
    fitted = fit(staged.assign(**change), "y ~ x + z", by="band")
    lost = fitted.estimates["subgroup"] == "band=2"
    assert list(fitted.estimates["parameter"][lost]) == ["Intercept", "x", "z", "sigma"]
    assert fitted.estimates.loc[lost, ["mean", "se", "lower"]].isna().all(axis=None)
    assert fitted.estimates.loc[lost, "unreliable"].str.contains(reason).all()
    assert fitted.estimates.loc[~lost, ["mean", "se", "lower"]].notna().all(axis=None)
    assert any(text.startswith("band=2: This subgroup cannot be fitted") for text in fitted.warnings)


def test_negative_weights_are_used_as_they_are(staged):
    frame = staged.assign(w=staged.w - 9.5)
    fitted, x = fit(frame, "y ~ x + z"), np.c_[np.ones(480), frame.x, frame.z]
    exact = np.linalg.solve(x.T * frame.w.to_numpy() @ x, x.T @ (frame.w * frame.y))
    assert list(fitted.estimates["mean"][:3]) == pytest.approx(exact, abs=0.002)
    assert any("have a negative weight" in text for text in fitted.warnings)
    with pytest.raises(svybayes.InputError, match="Calibrate by raking"):
        fit(frame, "y ~ x", method="betel")


def test_rows_outside_the_domain_need_no_stratum_or_weight(staged):
    outside = staged[:5].assign(stratum=np.nan, odd=np.nan, w=-9.0, part=False)
    padded = fit(pd.concat([staged, outside], ignore_index=True), "y ~ x + z", domain="part")
    pd.testing.assert_frame_equal(padded.estimates, fit(staged, "y ~ x + z", domain="part").estimates)


@pytest.mark.parametrize("convert", [pa.table, lambda frame: duckdb.connect().from_df(frame)])
def test_tables_of_other_libraries_are_taken(staged, convert):
    found, expected = (svybayes.describe(t, "mean(y)", design=DESIGNS["plain"]) for t in (convert(staged), staged))
    pd.testing.assert_frame_equal(found.estimates, expected.estimates)


def test_a_sampler_without_bound_is_refused(staged):
    with pytest.raises(svybayes.InputError, match=r"64,000,000 iterations.*Lower `sampler.draws`"):
        fit(staged, "y ~ x", sampler={"chains": 64, "draws": 1_000_000})


def test_a_bar_in_a_condition_is_no_group_term(staged):
    """A group term takes no negative weights."""
    frame = staged.assign(w=staged.w.mask(staged.index == 0, -0.3), either=((staged.x > 0) | (staged.half == 1)) * 1)
    written, derived = (fit(frame, f"y ~ {term}").estimates for term in ("I((x > 0) | (half == 1))", "either"))
    assert written["se"].tolist()[:2] == pytest.approx(derived["se"].tolist()[:2])
