"""The tables and map of `areas`: what is refused, and the example through the command."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import manifest, run

import svybayes
from svybayes.data.simulated import districts
from svybayes.models.areas.neighbours import neighbour_pairs
from svybayes.models.areas.population import read_population
from svybayes.study.keys.areas import Areas

EXAMPLES = Path(__file__).parents[3] / "examples"
SURVEY, AREAS, CELLS = (
    pd.read_csv(EXAMPLES / "districts" / f"{name}.csv") for name in ("survey", "districts", "cells")
)
MIXED = {"method": "pseudo-posterior", "formula": "score ~ schooled + (1 | district)"}


def fitted(frame=SURVEY, formula="score ~ schooled", areas=None, **keys):
    areas = {"by": "district", "population": AREAS, "count": "people"} | (areas or {})
    design = {"weight": "weight", "strata": "province", "psu": "village"}
    return svybayes.fit(frame, formula, areas=areas, design=design, **({"method": "fay-herriot"} | keys))


def without_a1():
    shapes = copy.deepcopy(districts.geojson())
    shapes["features"][0]["properties"]["district"] = "a1"
    return shapes


REFUSED = {
    r"lacks: 'B33' \(did you mean 'B3'\?\), 'c4' \(did you mean 'C4'\?\)": {
        "frame": SURVEY.replace({"district": {"B3": "B33", "C4": "c4"}})
    },
    "areas.neighbours has areas that the population table lacks: 'Z9'": {
        "areas": {"neighbours": pd.DataFrame({"a": ["A1", "A2"], "b": ["A2", "Z9"]})}
    },
    r"areas.map lacks .*'A1' \(did you mean 'a1'\?\)": {"areas": {"map": without_a1()}},
    "lists 'A4' twice": {"areas": {"population": pd.concat([AREAS, AREAS.iloc[[3]]])}},
    "lists cells of 'A2' twice": MIXED | {"areas": {"population": pd.concat([CELLS, CELLS.iloc[[3]]])}},
    "column 'district' lists 'A1'.* twice": {"areas": {"se": "weight"}},
    "levels of 'schooled' that no analysed row has: '2'": MIXED
    | {"formula": "score ~ C(schooled) + (1 | district)", "areas": {"population": CELLS.replace({"schooled": {0: 2}})}},
    "needs cells or units": MIXED | {"formula": "poor ~ schooled + (1 | district)", "family": "bernoulli"},
    r"cannot give the area means of I\(": MIXED | {"formula": "score ~ I(schooled**2) + (1 | district)"},
    "no column 'schooled'. Did you mean": {"areas": {"population": AREAS.rename(columns={"schooled": "schooling"})}},
    "'schooled' is missing for A1": {"areas": {"population": AREAS.assign(schooled=AREAS.schooled.shift())}},
    "must be a number, at least 0": {"areas": {"population": AREAS.assign(people=-AREAS.people)}},
    "schooled varies within them": {"areas": {"population": None, "count": None}},
    "on the scale of the response": {"areas": {"below": 1000}},
    "proportions, so give one": {"formula": "poor ~ 1", "family": "bernoulli", "areas": {"exceeds": 30}},
    "is for `method: fay-herriot`": MIXED | {"areas": {"neighbours": "map"}},
    "adds the areas' effects by itself": {"formula": MIXED["formula"]},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(svybayes.InputError, match=message):
        fitted(**REFUSED[message])


def test_neighbours_from_a_map_share_a_border_and_not_just_a_corner():
    keys = Areas(by="district", map=districts.geojson(), neighbours="map")
    pairs = neighbour_pairs(keys, read_population(AREAS, keys))
    steps = np.abs(np.diff(np.divmod(pairs, 8), axis=-1)).sum(axis=0)
    assert len(pairs) == 2 * 8 * 7
    assert (steps == 1).all()


def test_python_takes_a_path_where_it_takes_a_table():
    named = fitted(areas={"population": EXAMPLES / "districts" / "districts.csv"})
    pd.testing.assert_frame_equal(named.areas, fitted().areas)


def test_each_subgroup_is_weighted_by_its_own_cells():
    fit = fitted(formula="score ~ 1", areas={"population": CELLS}, by=["schooled"])
    found = fit.areas.query("scale == 'area'").set_index(["subgroup", "area"])["population"]
    assert found["schooled=1"].to_dict() == CELLS.query("schooled == 1").set_index("district").people.to_dict()


@pytest.mark.slow
def test_the_example_runs_offline_and_beats_the_direct_estimates(tmp_path):
    run(EXAMPLES / "districts.yaml", tmp_path)
    folder = tmp_path / "districts" / "latest"
    found = pd.read_parquet(folder / "areas.parquet").query("analysis == 'poverty' and scale == 'area'")
    found = found.set_index("area").join(pd.read_csv(EXAMPLES / "districts" / "truth.csv", index_col=0)).query("n > 0")
    assert found["poor"].between(found["lower"], found["upper"]).mean() > 0.85
    assert (found["mean"] - found["poor"]).std() < 0.8 * (found["direct"] - found["poor"]).std()
    recorded = json.dumps(manifest(folder))
    assert '"weighting": "effective"' in recorded
    assert "districts.geojson" in recorded
