"""Random designs and models against an independent weighted fit. SVYBAYES_CASES=2000 runs more of them."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from random_cases import RESPONSES, draw_case, expected, linearised, with_prior

import svybayes

NUMBERS = range(int(os.environ.get("SVYBAYES_CASES", "33")))
UNLIKE_EFFECTS = (81, 229, 345)  # a stated prior, and design effects that differ by a factor of 70 or more


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted({*NUMBERS, *UNLIKE_EFFECTS}))
def test_a_fit_agrees_with_an_independent_one(number, record_property):
    case = draw_case(number)
    priors, mean, covariance = with_prior(case, *expected(case))
    keys = {"family": RESPONSES[case.response][0], "design": case.design | {"lonely_psu": "certainty"}}
    fit = svybayes.fit(case.frame, case.formula, domain="inside", priors=priors, sampler={"chains": 2}, **keys)
    found, se = fit.estimates.query("kind == 'coefficient'"), np.sqrt(np.diag(covariance))
    shift, ratio = np.abs(found["mean"] - mean).to_numpy() / se, found["se"].to_numpy() / se
    record_property("shift", float(shift.max()))
    record_property("se", float(np.abs(ratio - 1).max()))
    assert (shift < 0.11).all(), (case.kind, case.response, case.formula, case.prior, shift)
    assert ratio == pytest.approx(1, abs=0.07), (case.kind, case.response, case.formula, case.prior)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_that_linearisation_is_the_one_of_r(tmp_path):
    if subprocess.run(["Rscript", "-e", "library(survey)"], capture_output=True).returncode:
        pytest.skip("R's survey package is not installed")
    listed, right = [], {}
    for case in map(draw_case, NUMBERS):
        if answer := linearised(case):
            right[case.number] = answer
            case.frame.astype({"inside": int}).to_csv(tmp_path / f"{case.number}.csv", index=False)
            totals = case.design.get("calibrate", {"totals": {"k": {}, "z": 0}})["totals"]
            totals = " ".join(map(str, [*totals["k"].values(), totals["z"]]))
            listed.append((case.number, case.kind, case.formula, RESPONSES[case.response][1], totals))
    pd.DataFrame(listed, columns=["number", "kind", "formula", "family", "totals"]).to_csv(tmp_path / "cases.csv")
    subprocess.run(["Rscript", Path(__file__).parent / "oracles" / "cases.R", tmp_path], check=True)
    answers, differing = pd.read_csv(tmp_path / "answers.csv").groupby("number"), []
    for number, rows in answers:
        mean, se = right[number][0], np.sqrt(np.diag(right[number][1]))
        if not (np.allclose(rows["se"], se, rtol=1e-3, atol=0) and (np.abs(rows["mean"] - mean) < 1e-2 * se).all()):
            differing.append((number, draw_case(number).kind, (rows["se"] / se).tolist()))
    assert not differing
    assert len(answers) >= 0.95 * len(right), "R refuses negative weights, and little else"
