"""Every weighting step against a jackknife that does the steps again, and against R's survey package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from designs import fitted_se, published_se
from fielded import BY_CLASS, BY_MODEL, ELIGIBILITY, PHASE, TOTALS, TRIM, built, calibrated, fielded, redone
from surveys import CLUSTERED, DESIGNS, _deletions, table

import svybayes
from svybayes.data.weighting import STEPS
from svybayes.reports.words.findings import say

WHOLE_CHAIN = [ELIGIBILITY, BY_MODEL, PHASE, calibrated(cap=110), {"trim": {"cap": 100}}]
CHAINS = {
    "eligibility": [ELIGIBILITY],
    "classes": [BY_CLASS],
    "propensity": [BY_MODEL],
    "trim": [BY_CLASS, TRIM],
    "linear": [BY_CLASS, calibrated("linear")],
    "bounded": [BY_CLASS, calibrated("linear", bounds=[0.85, 1.5])],
    "logit": [BY_CLASS, calibrated("logit", bounds=[0.6, 1.3])],
    "capped": [ELIGIBILITY, BY_CLASS, calibrated(cap=60)],
    "households": [BY_CLASS, calibrated(household=["home"])],
    "calibrated-first": [calibrated(), BY_MODEL],
    "all": WHOLE_CHAIN,
}
IN_R = json.loads((Path(__file__).parents[2] / "oracles" / "weighting.json").read_text())


def deviations(frame, design, estimate):
    """Those of a jackknife that leaves out a sliver of each unit. `estimate` takes each row's copies."""
    each = [
        np.sqrt(factor) * (estimate(1 + 1e-5 * direction) - estimate(1 - 1e-5 * direction)) / 2e-5
        for direction, factor in _deletions(frame, design)
    ]
    return np.array(each)


def test_every_step_is_in_a_chain():
    assert {kind for chain in CHAINS.values() for step in chain for kind in step} == STEPS.keys() - {"reference"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chain", "design"),
    [*((chain, "clustered") for chain in CHAINS), ("all", "lonely-adjusted"), ("all", "lonely-averaged")],
)
def test_weights_and_standard_errors_are_those_of_doing_the_steps_again(chain, design):
    frame, steps = fielded(), CHAINS[chain]
    found, columns = built(frame, DESIGNS[design], *steps), np.c_[frame.y, frame.y * (frame.z > 0.5) * (frame.c != 7)]
    assert found.weight == pytest.approx(redone(frame, steps), rel=1e-7)
    right = np.linalg.norm(deviations(frame, DESIGNS[design], lambda own: redone(frame, steps, own) @ columns), axis=0)
    domain = np.flatnonzero(found.weight * columns[:, 1])
    assert [fitted_se(found, frame.y), fitted_se(found, frame.y, domain)] == pytest.approx(right, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("chain", ["all", "households", "logit"])
@pytest.mark.parametrize("design", ["clustered", "published-about-full"])
def test_every_replicate_repeats_the_steps(chain, design):
    frame, steps = fielded(), CHAINS[chain]
    found = built(frame, DESIGNS[design], *steps).with_replicates()
    copies = built(frame, DESIGNS[design]).replicates.weights() / frame.w.to_numpy()[:, None]
    right = np.array([redone(frame, steps, own) for own in copies.T]).T
    assert found.replicates.weights() == pytest.approx(right, rel=1e-6, abs=1e-9)
    assert not [one for one in found.warnings if one.code == "step-fails-in-replicates"]


def test_a_cap_and_the_totals_hold_together():
    frame = fielded()
    weight = built(frame, CLUSTERED, *CHAINS["capped"]).weight
    assert weight.max() == 60 and (weight == 60).sum() > 30
    for name, totals in TOTALS.items():
        assert np.bincount(frame[name], weight) == pytest.approx(list(totals.values()), rel=1e-8)


def test_a_household_has_one_weight():
    frame = fielded().assign(final=built(fielded(), CLUSTERED, *CHAINS["households"]).weight).query("status == 1")
    assert frame.groupby("home").final.agg(np.ptp).max() < 1e-9
    assert frame.groupby("sex").final.sum().to_dict() == pytest.approx(TOTALS["sex"])


@pytest.mark.parametrize("design", ["unclustered", "two-stages", "lonely-adjusted"])
def test_every_form_of_the_variance_agrees(design):
    frame = fielded()
    found = built(frame, DESIGNS[design], *WHOLE_CHAIN)
    rows = np.flatnonzero(found.weight * (frame.z > -1))
    variance, values, groups = found.variance(rows), (found.weight * frame.y.to_numpy())[rows], frame.h.to_numpy()[rows]
    columns = values[:, None] * (groups[:, None] % 4 == np.arange(4))
    right = (own := variance.deviations(columns)).T @ own
    assert variance.between_groups(values, groups % 4) == pytest.approx(right)
    assert variance.of_groups(values, groups % 4) == pytest.approx(np.diag(right))
    assert np.linalg.norm(variance.shared(columns), axis=0) == pytest.approx(np.diag(right) ** 0.5, rel=0.05)
    if exact := variance.exact(columns):
        assert (exact[2].T * np.sign(exact[1])) @ exact[2] == pytest.approx(right)


def test_rows_that_are_their_own_psus_are_as_psus_of_one_row():
    """There are too many to share the noise's rows, so this takes another road than the tests above."""
    frame, design = fielded().assign(h=0), {"weight": "w"}
    found, copies = built(frame, design, ELIGIBILITY, BY_CLASS), np.eye(len(frame))
    total = redone(frame, [ELIGIBILITY, BY_CLASS]) @ frame.y
    moves = (
        np.array([redone(frame, [ELIGIBILITY, BY_CLASS], 1 + 1e-5 * own) @ frame.y - total for own in copies]) / 1e-5
    )
    assert fitted_se(found, frame.y) == pytest.approx(moves.std(ddof=1) * len(frame) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("design", ["clustered", "published-about-full"])
def test_descriptions_regressions_and_contrasts_allow_for_the_steps(design):
    frame, keys = fielded(), DESIGNS[design] | {"steps": WHOLE_CHAIN}
    x, y, sex = np.c_[np.ones(len(frame)), frame.x], frame.y.to_numpy(), frame.sex.to_numpy()

    def estimates(copies):
        weight = redone(frame, WHOLE_CHAIN, copies)
        means = np.bincount(sex, weight * y) / np.bincount(sex, weight)
        return np.r_[means, means[1] - means[0], np.linalg.solve((x.T * weight) @ x, (x.T * weight) @ y)]

    value = estimates(np.ones(len(frame)))
    if design == "clustered":
        moves = deviations(frame, keys, estimates)
    else:
        moves = np.array([estimates((frame[f"r{k + 1}"] / frame.w).to_numpy()) - value for k in range(20)]) * 0.95**0.5
    described = svybayes.describe(frame, ["mean(y)"], by="sex", design=keys)
    gap = described.contrast("`mean(y)`['sex=1'] - `mean(y)`['sex=0']")
    rows = pd.concat([described.estimates, gap, svybayes.fit(frame, "y ~ x", design=keys).estimates[:2]])
    assert list(rows.se) == pytest.approx(np.linalg.norm(moves, axis=0), rel=0.02)
    assert list((rows["mean"] - value) / rows.se) == pytest.approx([0] * 5, abs=0.06)


def test_a_census_has_the_error_of_its_nonresponse():
    """Respondents are then a stratified sample of their classes."""
    frame = fielded().assign(w=1.0, chance=1.0)
    found, answers = built(frame, {"weight": "w", "fpc": "chance"}, BY_CLASS), frame.y.where(frame.status == 1)
    each = answers.groupby(frame.band).agg(["size", "count", "var"])
    right = np.sqrt((each["size"] ** 2 * (1 / each["count"] - 1 / each["size"]) * each["var"]).sum())
    assert fitted_se(found, frame.y) == pytest.approx(right, rel=0.003)
    assert published_se(found, frame.y) == pytest.approx(right, rel=4 / np.sqrt(2 * found.replicates.count))
    assert found.df(np.flatnonzero(found.weight)) == each["count"].sum() - 3


@pytest.mark.parametrize("name", ["trimmed", "logit", "raked_within_bounds"])
def test_weights_match_r(staged, name):
    totals = {"kind": {0: 5000, 1: 4000, 2: 7000}, "z": 900}
    step = {
        "trimmed": {"trim": {"cap": 42}},
        "logit": {"calibrate": {"method": "logit", "totals": totals, "bounds": [0.5, 1.9]}},
        "raked_within_bounds": {"calibrate": {"method": "raking", "totals": totals, "bounds": [0.65, 1.8]}},
    }[name]
    found = built(staged, {"weight": "w", "strata": "stratum", "psu": "odd"}, step)
    assert found.weight[::12] == pytest.approx(IN_R[name]["weights"], rel=1e-6)
    if name != "trimmed":  # R takes trimmed weights as fixed
        assert fitted_se(found, staged.y) == pytest.approx(IN_R[name]["se"], rel=1e-5)


@pytest.mark.parametrize("population", [None, 600, 480])
def test_a_second_phase_matches_r(staged, population):
    """R's estimator is unbiased in small strata, where a jackknife's is not, so the two differ a little."""
    frame = staged.assign(w=(population or 480) / 480, size=population, lab=staged.pupil % 5 < 2 + staged.kind)
    design = {"weight": "w", "fpc": population and "size", "steps": [{"phase": {"selected": "lab", "strata": "kind"}}]}
    found = table(svybayes.describe(frame.assign(y=frame.y + frame.kind), ["mean(y)"], design=design)).iloc[0]
    right = IN_R["twophase"][str(population or "infinite")]
    assert found["mean"] == pytest.approx(right["mean"])
    assert found.se == pytest.approx(right["se"], rel=0.01)


def test_totals_from_another_survey_add_their_error():
    frame = fielded()
    totals = pd.DataFrame(
        {"variable": "band", "level": [0, 1, 2], "total": TOTALS["band"].values(), "se": [300, 0, 500]}
    )
    fixed, moving = (
        built(frame, CLUSTERED, BY_CLASS, {"calibrate": {"totals": own, "df": 9}})
        for own in (totals.iloc[:, :3], totals)
    )
    means = np.bincount(frame.band, fixed.weight * frame.y) / totals.total
    right = np.hypot(fitted_se(fixed, frame.y), np.linalg.norm(means * totals.se))
    assert fitted_se(moving, frame.y) == pytest.approx(right)
    assert published_se(moving, frame.y) == pytest.approx(right, rel=0.005)
    assert [fitted_se(moving, frame.band == k) for k in range(3)] == pytest.approx([300, 0, 500], abs=1e-4)
    assert (fixed.summary()["df"], moving.summary()["df"]) == (24, 9)


def test_a_replicate_that_loses_a_class_stays_finite_and_is_named():
    frame = fielded()
    frame["class"] = np.where((frame.c == 4) & (frame.z > 0) | (frame.c == 5) & (frame.status == 2), "rare", "rest")
    found = built(frame, CLUSTERED, {"nonresponse": {"responded": "status = 1", "by": ["class"]}}).with_replicates()
    (said,) = [say(one) for one in found.warnings if one.code == "step-fails-in-replicates"]
    assert "1 of the 36 replicates" in said and "class=rare" in said and "Merge" in said
    assert found.replicates.weights().sum(axis=0) == pytest.approx(
        built(frame, CLUSTERED).replicates.weights().sum(axis=0)
    )
    assert published_se(found, frame.y) == pytest.approx(fitted_se(found, frame.y), rel=0.1)
