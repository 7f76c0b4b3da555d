"""Scenarios for small areas. The truth is each area's own value in the population."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.simulated import districts, shared_psus
from ...data.simulated.samplers import Stage, multistage
from ...errors import InputError, listing
from ...study import Sampler
from .scenario import Arm, Sample, Scenario

_FAY_HERRIOT = {"method": "fay-herriot"}
_SHORT = Sampler(chains=2, draws=300)
_POVERTY_LINE = 0.6  # of the median income
_INCOMES = (
    *("cash", "self_empl", "age_ben", "unempl_ben", "rent", "cap_inv"),
    *("surv_ben", "sick_ben", "dis_ben", "fam_allow", "house_allow", "eqsize"),
)


def _scored(whole: pd.DataFrame, frame: pd.DataFrame, design: Mapping[str, Any], by: str, column: str) -> Sample:
    """Sampled areas are reported together, and by quarter of sample size, each beside its direct estimates."""
    values: dict[Any, float] = whole.groupby(by).agg({column: "mean"}).to_dict()[column]
    rows = frame.groupby(by).size()
    quarters = dict(zip(rows.index, 1 + 4 * rows.to_numpy().argsort(kind="stable").argsort() // len(rows), strict=True))
    truth, pooled = {}, {}
    for area in sorted(values, key=lambda name: quarters.get(name, 0)):
        for kind in ("area", "direct") if area in quarters else ("area",):
            truth[f"{kind}({area})"] = float(values[area])
            pooled[f"{kind}({area})"] = f"{kind}, quarter {quarters[area]}" if area in quarters else "area, no sample"
    return Sample(frame, design, truth, pooled)


def _draw_villages(column: str, rng: np.random.Generator) -> Sample:
    design = {"weight": "weight", "strata": "province", "psu": "village"}
    return _scored(*districts.survey(rng), design, "district", column)


def _clustered() -> Scenario:
    keys = {"by": "district", "count": "people"}
    by_area = keys | {"population": districts.districts()}
    by_cell = keys | {"population": districts.cells()}
    spatial = by_area | {"map": districts.geojson(), "neighbours": "map"}
    score, poor = partial(_draw_villages, "score"), partial(_draw_villages, "poor")
    binary = {"family": "bernoulli"}
    arms = [
        Arm("Fay-Herriot, mean", score, _FAY_HERRIOT | {"formula": "score ~ schooled", "areas": by_area}),
        Arm("Fay-Herriot, proportion", poor, _FAY_HERRIOT | binary | {"formula": "poor ~ schooled", "areas": by_area}),
        Arm("BYM2, proportion", poor, _FAY_HERRIOT | binary | {"formula": "poor ~ schooled", "areas": spatial}),
        Arm("unit level, mean", score, {"formula": "score ~ schooled + (1 | district)", "areas": by_area}),
        Arm("MRP, proportion", poor, binary | {"formula": "poor ~ schooled + (1 | district)", "areas": by_cell}),
    ]
    description = "64 simulated districts; 240 villages are drawn by their own effect, and 8 people from each."
    return Scenario("areas-clustered", description, "this project", arms, level=0.9, replications=100, sampler=_SHORT)


def _draw_shared(shape: tuple[int, ...], design: Mapping[str, Any], column: str, rng: np.random.Generator) -> Sample:
    """Areas, regions and the differences between consecutive areas are each reported together."""
    areas, psus, reach = shape
    whole, frame = shared_psus.survey(areas, psus, reach, rng)
    values, regions = whole[column].to_numpy(), whole["region"].to_numpy()
    kinds = {
        "whole": {"overall": values.mean()},
        "regions": {f"region({one})": values[regions == one].mean() for one in np.unique(regions)},
        "differences": {f"area({a + 1}) - area({a})": gap for a, gap in enumerate(np.diff(values))},
        "areas": {f"area({a})": value for a, value in enumerate(values)},
    }
    truth = {name: float(value) for own in kinds.values() for name, value in own.items()}
    return Sample(frame, design, truth, {name: kind for kind, own in kinds.items() for name in own})


def _shared() -> Scenario:
    models = {
        "Fay-Herriot, mean": ("y", _FAY_HERRIOT | {"formula": "y ~ 1"}),
        "Fay-Herriot, proportion": ("high", _FAY_HERRIOT | {"formula": "high ~ 1", "family": "bernoulli"}),
        "unit level, mean": ("y", {"formula": "y ~ 1 + (1 | a)"}),
    }

    def arm(model: str, areas: int, psus: int, reach: int, *, replicates: bool = False) -> Arm:
        column, analysis = models[model]
        design = {"replicates": {"method": "bootstrap", "columns": "q[0-9]+"}} if replicates else {"psu": "psu"}
        keys = {"by": "a", "population": shared_psus.population(areas), "count": "people", "regions": ["region"]}
        name = f"{model}; {areas} areas, each in {reach} of {psus} PSUs{'; replicates' if replicates else ''}"
        draw = partial(_draw_shared, (areas, psus, reach), {"weight": "weight"} | design, column)
        return Arm(name, draw, analysis | {"areas": keys})

    mean, _, unit = models
    arms = [arm(model, 20, 60, 60) for model in models]
    arms += [arm(mean, 20, 60, 60, replicates=True), arm(mean, 20, 8, 8), arm(mean, 20, 60, 12)]
    arms += [arm(mean, 120, 60, 3), arm(unit, 120, 60, 3)]
    description = "2,400 people in PSUs that each hold people of several areas."
    return Scenario("areas-shared-psus", description, "this project", arms, replications=100, sampler=_SHORT)


def _draw_stratified(
    whole: pd.DataFrame, strata: str, counts: dict[object, int], by: str, column: str, rng: np.random.Generator
) -> Sample:
    frame = multistage(whole.assign(units=whole.groupby(strata)[by].transform("size")), [Stage(counts)], rng, strata)
    return _scored(whole, frame, {"weight": "weight", "strata": strata, "fpc": "units"}, by, column)


def _school_arms(schools: pd.DataFrame) -> list[Arm]:
    schools = schools.assign(county="c" + schools["cds"].astype(str).str.zfill(14).str[:2])
    draw = partial(_draw_stratified, schools, "stype", {"E": 300, "M": 150, "H": 150}, "county", "api00")
    areas = {"by": "county", "population": schools.loc[:, ["county", "meals", "ell", "stype"]]}
    return [
        Arm("Fay-Herriot", draw, _FAY_HERRIOT | {"formula": "api00 ~ meals + ell", "areas": areas}),
        Arm("unit level", draw, {"formula": "api00 ~ meals + ell + stype + (1 | county)", "areas": areas}),
    ]


def _district_arms(households: pd.DataFrame) -> list[Arm]:
    line = _POVERTY_LINE * float(np.median(households["eqIncome"]))
    households = households.assign(poor=households["eqIncome"] < line)
    sizes = Counter(households["state"].tolist())
    counts: dict[object, int] = {state: max(round(0.08 * size), 100) for state, size in sizes.items()}
    mean, share = (partial(_draw_stratified, households, "state", counts, "district", c) for c in ("eqIncome", "poor"))
    areas = {"by": "district", "population": households.loc[:, ["district", *_INCOMES]]}
    by_area, by_unit = (" + ".join(terms) for terms in (_INCOMES[:6], (*_INCOMES, "(1 | district)")))
    area_level = _FAY_HERRIOT | {"formula": f"eqIncome ~ {by_area}", "areas": areas}
    on_roots = {"formula": f"sqrt(eqIncome) ~ {by_unit}", "areas": areas | {"below": line**0.5}}
    return [
        Arm("Fay-Herriot, mean", mean, area_level),
        Arm("Fay-Herriot, poverty", share, area_level | {"areas": areas | {"below": line}}),
        Arm("unit level, mean", mean, {"formula": f"eqIncome ~ {by_unit}", "areas": areas}),
        Arm("unit level, poverty", share, on_roots),
    ]


def _loaded(
    scenario: Scenario, file: str, columns: list[str], arms: Callable[[pd.DataFrame], list[Arm]], folder: Path
) -> Scenario:
    path = folder / file
    try:
        frame, digest = pd.read_csv(path, usecols=columns), hashlib.sha256(path.read_bytes()).hexdigest()
    except (OSError, ValueError, EOFError):
        raise InputError(
            f"The scenario {scenario.name} samples from {file}, with the columns {listing(columns, 12)}, but that "
            f"cannot be read in {folder.absolute()}. Export it from {scenario.source} to the folder in --data-dir."
        ) from None
    return replace(scenario, arms=arms(frame), inputs=digest, load=None)


def _from_file(
    name: str, description: str, source: str, file: str, columns: list[str], arms: Callable[[pd.DataFrame], list[Arm]]
) -> Scenario:
    scenario = Scenario(name, description, source, [], level=0.9, replications=100, sampler=_SHORT)
    return replace(scenario, load=partial(_loaded, scenario, file, columns, arms))


SCENARIOS = [
    _clustered(),
    _shared(),
    _from_file(
        "areas-schools",
        "Mean test scores in California's 57 counties, from 600 of 6,194 schools, stratified by type.",
        "R's survey package",
        "apipop.csv",
        ["cds", "stype", "api00", "meals", "ell"],
        _school_arms,
    ),
    _from_file(
        "areas-districts",
        "Income and poverty in Austria's 94 districts, from about 2,000 of 25,000 simulated households.",
        "R's emdi package",
        "austria_population.csv.gz",
        ["eqIncome", "state", "district", *_INCOMES],
        _district_arms,
    ),
]
