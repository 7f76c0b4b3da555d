"""Several stages, Brewer's approximation, calibration, rscales and a stated df, against R's survey package."""

import numpy as np
import pytest
from designs import DESIGNS, TOTALS, fitted_se, published_se

import svybayes
from svybayes.errors import InputError
from svybayes.reports.words.findings import say
from svybayes.study import Design, parse
from svybayes.tasks.design.stage import build_design


def built(frame, name="plain", **keys):
    return build_design(frame, parse(Design, DESIGNS[name] | keys, "design"))


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "plain"])
def test_totals_match_r_overall_and_in_a_domain(staged, r_survey, name):
    design, expected = built(staged, name), r_survey["designs"][name]
    assert [design.weight @ staged.y] == pytest.approx(expected["total"]["mean"], rel=1e-7)
    assert [fitted_se(design, staged.y)] == pytest.approx(expected["total"]["se"], rel=1e-6)
    assert [fitted_se(design, staged.y, np.flatnonzero(staged.part))] == pytest.approx(expected["part"]["se"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_stages", "brewer", "raking"])
def test_regressions_match_r(staged, r_survey, name):
    found, expected = (
        svybayes.fit(staged, "y ~ x", design=DESIGNS[name]).estimates[:2],
        r_survey["designs"][name]["fit"],
    )
    assert (np.abs(found["mean"] - expected["mean"]) < 0.05 * found["se"]).all()
    assert list(found["se"]) == pytest.approx(expected["se"], rel=0.01)


@pytest.mark.parametrize("name", ["two_stages", "three_stages", "brewer"])
@pytest.mark.parametrize("method", ["jackknife", "fay", "bootstrap"])
def test_replicates_carry_every_stage(staged, r_survey, name, method):
    design = built(staged, name, replicates={"method": method} | ({"count": 5000} if method == "bootstrap" else {}))
    room = 4 / np.sqrt(2 * 5000) if method == "bootstrap" else 1e-6
    assert [published_se(design, staged.y)] == pytest.approx(r_survey["designs"][name]["total"]["se"], rel=room)


@pytest.mark.parametrize("name", ["linear", "raking"])
def test_every_published_replicate_is_calibrated(staged, name):
    design = built(staged, name)
    weights = np.c_[design.weight, design.replicates.weights()]
    assert (staged.half == 1) @ weights == pytest.approx(TOTALS["half"][1])
    assert staged.z @ weights == pytest.approx(TOTALS["z"])
    assert fitted_se(design, staged.kind == 2) < 1e-6


def test_bounds_hold(staged):
    free, bounded = (built(staged, name).weight / staged.w for name in ("linear", "bounded"))
    assert free.max() > 1.75
    assert bounded.between(0.5 - 1e-12, 1.75 + 1e-12).all()


def test_a_stated_df_holds_unless_a_domain_has_fewer(staged):
    everything, few = np.arange(480), np.flatnonzero(staged.stratum < 2)
    assert [built(staged, df=df).variance(everything).df for df in (4, 50)] == [4, 50]
    assert built(staged, df=50).variance(few).df == 3


def test_weights_come_from_the_chances_where_none_are_given(staged):
    design = built(staged, "brewer", weight=None)
    assert design.weight == pytest.approx(1 / staged.chance)
    assert "1 over its chance" in say(design.warnings[0])


def test_a_stage_that_the_design_leaves_out_is_warned_of(staged):
    assert "Name it too" in say(built(staged, fpc="population").warnings[0])


def calibrated(method="raking", bounds=None, **totals):
    return {"calibrate": {"method": method, "totals": TOTALS | totals, "bounds": bounds}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (calibrated(half={0: 7500, 1: 9000}), "totals of kind add up to 16,000, but those of half to 16,500"),
        (calibrated(half={0: 7500, 1: 8000, 2: 500}), "no row with a weight has half=2"),
        (calibrated(half={0: 16000}), "the sample has half=1, but `totals` gives no population"),
        (calibrated(z=20000), "raking calibration does not converge.*z"),
        (calibrated("linear", [0.99, 1.01]), "does not converge.*kind=.*Widen `bounds`"),
        (calibrated(bounds=[2, 1]), "the least and the most"),
        (calibrated(gappy=1), "'gappy' is missing on 54 rows"),
        (calibrated(hlaf=1), "Did you mean 'half'"),
        ({"pps": "brewer"}, "Name it in `fpc`"),
        ({"psu": ["odd", "school"], "fpc": ["population", "odd"]}, "fpc"),
        ({"replicates": {"columns": "rw[0-9]+", "rscales": [1, 2]}}, "rscales"),
        ({"replicates": {"rscales": [1]}}, "describes published replicate weights"),
        ({"replicates": {"columns": "(a+)+(a+)+b[0-9]"}}, "columns"),
    ],
)
def test_bad_designs_are_named(staged, keys, message):
    with pytest.raises(InputError, match=message):
        built(staged.assign(**{"a" * 150: 1}), **keys)
