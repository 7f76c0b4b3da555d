"""Simulations: the adjustment earns its coverage, and the bookkeeping hides nothing."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from svybayes.errors import InputError
from svybayes.study import Sampler
from svybayes.tasks.fit.runners import Runner
from svybayes.tasks.pipeline.conductor import Conductor
from svybayes.tasks.pipeline.settings import Settings
from svybayes.tasks.simulation.replicate import jobs_for, run_batch
from svybayes.tasks.simulation.run import SCENARIOS, simulate
from svybayes.tasks.simulation.summary import summarise_records

OWN = """
name: own
data: {files: [people.csv]}
sampling:
  strata: region
  fpc: true
  stages: [{count: {north: 30, south: 10}}]
analyses:
  - {name: "mean", formula: weight ~ 1}
  - {name: naive, formula: weight ~ 1, method: unweighted}
"""


def settings(out):
    return Settings(out, runner=Runner("serial"))


@pytest.fixture
def own(tmp_path):
    region = np.repeat(["north", "south"], 200)
    weight = np.random.default_rng(0).normal(70 + 10 * (region == "south"), 3)
    pd.DataFrame({"region": region, "weight": weight}).to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "own.yaml").write_text(OWN)
    return tmp_path / "own.yaml"


@pytest.mark.slow
def test_adjusted_intervals_cover_where_unadjusted_ones_do_not(tmp_path):
    """DE5 copies each person five times, so the design effect is 5. This fails if the adjustment is switched off."""
    done = simulate("de5", 150, 1, settings(tmp_path), Conductor())
    summary = pd.read_parquet(done.folder / "summary.parquet").set_index(["interval", "parameter"])
    adjusted = summary.loc["adjusted"]
    assert (np.abs(adjusted["coverage"] - 0.9) < 3 * np.sqrt(0.9 * 0.1 / 150)).all()
    assert adjusted.loc[["Intercept", "x1"], "deff"].to_numpy() == pytest.approx([5.06, 5.26], rel=0.15)
    assert (summary.loc["unadjusted", "coverage"] < 0.7).all()
    assert "150 simulated samples" in (tmp_path / "simulations" / "DE5" / "latest" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_every_arm_of_every_scenario_can_be_prepared(name):
    scenario = SCENARIOS[name]
    for arm in scenario.arms:
        drawn = arm.draw(np.random.default_rng(0))
        assert drawn.truth or arm.census
        assert len(jobs_for(scenario, drawn, arm.analysis, scenario.sampler)) == 1


def test_failed_fits_count_as_misses():
    scenario = replace(SCENARIOS["PPS1"], sampler=Sampler(draws=10))
    failed = run_batch(scenario, scenario.arms[0], {}, 1, range(2))
    good = run_batch(SCENARIOS["PPS1"], scenario.arms[0], {}, 1, range(2, 8))
    row = summarise_records(scenario, pd.concat([failed, good])).iloc[0]
    kept = good.query("parameter == 'Intercept' and interval == 'adjusted'")
    error = kept["estimate"] - kept["truth"]
    assert (row["replications"], row["failed"]) == (8, 2)
    assert row["coverage"] == kept["covered"].sum() / 8
    assert (row["bias"], row["bias_mcse"]) == pytest.approx((error.mean(), error.std() / 6**0.5))
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))


def test_a_warning_given_before_sampling_counts():
    scenario = SCENARIOS["nhanes-like"]
    arms = {arm.name: replace(arm, small_samples=()) for arm in scenario.arms}
    warned = {
        name: run_batch(scenario, arms[name], {"age": 0.5}, 1, range(1))["warned"]
        for name in ("logistic", "rare outcome")
    }
    assert warned["rare outcome"].all()
    assert not warned["logistic"].any()


@pytest.mark.slow
def test_a_design_of_ones_own_resumes_to_the_same_result(own, tmp_path):
    simulate(str(own), 25, 1, settings(tmp_path / "a"), Conductor())
    said = []
    resumed = simulate(str(own), 30, 1, settings(tmp_path / "a"), Conductor(said.append)).summary
    assert "Resuming: 2 of 4 pieces are done already." in said
    pd.testing.assert_frame_equal(resumed, simulate(str(own), 30, 1, settings(tmp_path / "b"), Conductor()).summary)
    rows = resumed.query("parameter == 'mean' and interval == 'adjusted'").set_index("arm")
    assert rows.loc["mean", "truth"] == pytest.approx(
        pd.read_csv(own.with_name("people.csv"))["weight"].mean(), abs=0.02
    )
    assert abs(rows.loc["mean", "bias"]) < 3 * rows.loc["mean", "bias_mcse"]
    assert rows.loc["naive", "bias"] == pytest.approx(-2.5, abs=0.5)  # a quarter of the sample is southern, not half


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("north: 30", "east: 30", "one for each of `sampling.strata`"),
        ("north: 30", "north: 0", "cannot be drawn"),
        ("strata: region", "strata: regio", "Did you mean 'region'"),
        ("{count:", "{method: pps, count:", "needs `size`"),
        ("fpc:", "fcp:", "Did you mean 'fpc'"),
        ("weight ~ 1}", "weight ~ 1, family: bernoulli}", "analysis 'mean': .*bernoulli"),
    ],
)
def test_bad_scenario_files_are_named(own, tmp_path, old, new, message):
    own.write_text(OWN.replace(old, new))
    with pytest.raises(InputError, match=message):
        simulate(str(own), 2, 1, settings(tmp_path), Conductor())


def test_an_unknown_scenario_gets_the_nearest(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'kang-schafer'"):
        simulate("kang-shafer", 2, 1, settings(tmp_path), Conductor())


def test_the_schools_example_runs_on_the_real_population(shared, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "schools-simulation.yaml"
    options = ["--data-dir", shared / "data", "--out", tmp_path, "--replications", "4", "--no-prefect"]
    subprocess.run([sys.executable, "-m", "svybayes", "simulate", example, *options], check=True)
    folder = tmp_path / "simulations" / "schools" / "latest"
    assert json.loads((folder / "manifest.json").read_text())["replications"] == 4
    schools = pd.read_csv(shared / "data" / "apipop.csv")
    exact = np.linalg.lstsq(np.column_stack([np.ones(len(schools)), schools.ell, schools.meals]), schools.api00)[0]
    truth = pd.read_parquet(folder / "summary.parquet").groupby("parameter")["truth"].first()
    assert truth[["Intercept", "ell", "meals"]].to_numpy() == pytest.approx(exact, rel=0.005)
