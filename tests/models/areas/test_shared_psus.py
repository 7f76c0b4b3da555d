"""Areas that share PSUs: their totals and contrasts against the design's own standard errors."""

import warnings

import numpy as np
import pandas as pd
import pytest

import svybayes
from svybayes.data.simulated import shared_psus

DESIGN = {"weight": "w", "strata": "h", "psu": "c"}
REPLICATES = {"weight": "w", "replicates": {"method": "bootstrap", "columns": "q[0-9]+"}}
ROWS = {"weight": "w", "strata": "h"}
TOTALS = {"h": {0: 500_000, 1: 550_000}, "half": {0: 500_000, 1: 550_000}}
CALIBRATED = ROWS | {"calibrate": {"method": "raking", "totals": TOTALS}}
POPULATION = pd.DataFrame({"a": range(20), "N": 100_000, "half": np.arange(20) // 10})
AREAS = {"by": "a", "population": POPULATION, "count": "N", "regions": ["half"]}
CHAIN = pd.DataFrame({"one": range(19), "other": range(1, 20)})
FAY_HERRIOT = {"formula": "y ~ 1", "method": "fay-herriot", "areas": AREAS}
MODELS = {
    "mean": FAY_HERRIOT,
    "proportion": FAY_HERRIOT | {"formula": "b ~ 1", "family": "bernoulli"},
    "spatial": FAY_HERRIOT | {"areas": AREAS | {"neighbours": CHAIN}},
    "benchmarked": FAY_HERRIOT | {"areas": AREAS | {"benchmark": True}},
    "unit": {"formula": "y ~ 1 + (1 | a)", "areas": AREAS},
}
SOME_SLOW = [pytest.param(name, marks=[pytest.mark.slow] * (name == "unit")) for name in MODELS]


def survey(psus=60, rows=2400):
    """Every PSU has rows of every area."""
    rng = np.random.default_rng(0)
    c, a = np.arange(rows) % psus, rng.integers(0, 20, rows)
    y = rng.normal(0, 0.2, 20)[a] + rng.normal(0, 0.5, psus)[c] + rng.normal(size=rows)
    frame = pd.DataFrame({"a": a, "c": c, "h": c % 2, "w": rng.lognormal(6, 0.4, rows), "y": y, "b": (y > 1) * 1.0})
    frame["half"] = a // 10
    counts = rng.poisson(1, (80, psus))[:, c]
    return frame.join(pd.DataFrame(counts.T * frame.w.to_numpy()[:, None]).add_prefix("q"))


def rows_of(fit):
    return fit.estimates.set_index("parameter")


@pytest.mark.slow
@pytest.mark.parametrize("design", [DESIGN, REPLICATES], ids=["psus", "replicates"])
@pytest.mark.parametrize("model", SOME_SLOW)
def test_the_whole_and_its_regions_are_as_uncertain_as_their_direct_estimates(model, design):
    found = svybayes.fit(survey(), design=design, **MODELS[model]).areas.query("scale != 'area'")
    assert found["sd"].to_numpy() == pytest.approx(found["direct_se"], rel=0.15)


@pytest.mark.parametrize("model", SOME_SLOW[::4])
def test_what_the_areas_share_cancels_in_their_contrasts(model):
    frame = survey(psus=12, rows=12_000)
    draws = svybayes.fit(frame, design=DESIGN, **MODELS[model]).draws
    areas, direct = (draws.filter(like=name).diff(axis=1).std().mean() for name in ("area(", "direct("))
    assert areas == pytest.approx(direct, rel=0.15)
    assert areas < 0.75 * draws.filter(like="area(").std().mean()


@pytest.mark.slow
def test_effects_for_an_areas_part_of_a_psu_are_warned_of():
    fit = svybayes.fit(survey(psus=12), "y ~ 1 + (1 | a) + (1 | a:c)", areas=AREAS, design=DESIGN)
    assert any("Areas share PSUs" in text for text in fit.warnings)


def test_few_psus_widen_the_whole_as_they_do_its_direct_estimate():
    frame = survey(psus=8)
    found = rows_of(svybayes.fit(frame, design=DESIGN, **FAY_HERRIOT)).loc["overall"]
    direct = svybayes.describe(frame, ["mean(y)"], design=DESIGN).estimates.iloc[0]
    assert found["upper"] - found["lower"] == pytest.approx(direct["upper"] - direct["lower"], rel=0.15)


def test_areas_within_psus_give_the_intercept_the_doubt_of_a_cluster_sample():
    rng = np.random.default_rng(1)
    a = np.arange(2400) % 240
    y = rng.normal(0, 0.5, 60)[a // 4] + rng.normal(0, 0.2, 240)[a] + rng.normal(size=2400)
    frame, design = pd.DataFrame({"a": a, "c": a // 4, "w": 1.0, "y": y}), {"weight": "w", "psu": "c"}
    areas = {"by": "a", "population": pd.DataFrame({"a": range(240)})}
    fit = svybayes.fit(frame, "y ~ 1", method="fay-herriot", areas=areas, design=design)
    assert fit.draws["Intercept"].std() == pytest.approx(fit.areas["direct_se"].iloc[-1], rel=0.1)


@pytest.mark.parametrize("design", [{"weight": "w"}, {"weight": "w", "psu": "inner"}], ids=["rows", "nested"])
def test_areas_that_share_no_psu_stay_independent(design):
    frame = survey().assign(inner=lambda d: d.a * 6 + d.c % 6)
    assert svybayes.fit(frame, design=design, **FAY_HERRIOT).results[0].details["draws"] == "independent"


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [DESIGN, REPLICATES, ROWS, CALIBRATED], ids=["psus", "replicates", "rows", "calibrated"]
)
@pytest.mark.parametrize(("model", "column"), [("mean", "y"), ("proportion", "b")])
def test_direct_estimates_and_their_contrasts_are_those_of_a_description(model, column, design):
    frame, columns = survey().query("a != 1 or c < 20"), ["mean", "se", "df", "lower", "upper"]
    if design is REPLICATES:  # they do not say how many PSUs an area's rows lie in
        columns = columns[:2]
    fit = svybayes.fit(frame, design=design, **MODELS[model])
    described = svybayes.describe(frame, [f"mean({column})"], by=["a"], design=design)
    wanted = described.estimates.set_index("subgroup").loc["a=1"]
    assert rows_of(fit).loc["direct(1)", columns].tolist() == pytest.approx(wanted[columns].tolist())
    assert fit.areas["direct_se"][1] == pytest.approx(wanted["se"])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*independent")
        found = fit.contrast("`direct(1)` - `direct(2)`")
    wanted = described.contrast(f"`mean({column})`['a=1'] - `mean({column})`['a=2']")
    assert found[columns].iloc[0].tolist() == pytest.approx(wanted[columns].iloc[0].tolist())


def test_published_direct_estimates_are_taken_as_independent_with_a_warning():
    frame = pd.DataFrame({"a": range(20), "y": np.sin(np.arange(20)), "se": 0.3})
    fit = svybayes.fit(frame, "y ~ 1", method="fay-herriot", areas={"by": "a", "se": "se"})
    with pytest.warns(Warning, match="independent"):
        found = fit.contrast("`direct(1)` - `direct(2)`")
    assert found["se"][0] == pytest.approx(0.3 * np.sqrt(2), rel=0.03)


def test_subgroups_that_share_psus_are_drawn_together():
    frame = survey().assign(g=lambda d: d.index // 1200)
    areas = {"by": "a", "population": POPULATION[["a"]]}
    fit = svybayes.fit(frame, design=DESIGN, by=["g"], **FAY_HERRIOT | {"areas": areas})
    described = svybayes.describe(frame, ["mean(y)"], by=["g"], design=DESIGN)
    found = fit.contrast("overall['g=0'] - overall['g=1']")
    wanted = described.contrast("`mean(y)`['g=0'] - `mean(y)`['g=1']")
    assert found["se"][0] == pytest.approx(wanted["se"][0], rel=0.2)


@pytest.mark.parametrize(("reach", "warned"), [(3, True), (12, False)])
def test_areas_that_lie_in_a_few_shared_psus_are_warned_of(reach, warned):
    frame = shared_psus.survey(40, 60, reach, np.random.default_rng(0))[1]
    keys = {"areas": {"by": "a"}, "design": {"weight": "weight", "psu": "psu"}, "sampler": {"chains": 2, "draws": 300}}
    fit = svybayes.fit(frame, "y ~ 1", method="fay-herriot", **keys)
    assert any("only a few PSUs, which it shares" in text for text in fit.warnings) == warned
