"""A scenario from a user's file: a population, a way to sample it, and analyses."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ...data.simulated.samplers import Stage, multistage
from ...data.tables.columns import numbers, resolve
from ...data.text.study_file import read_document
from ...errors import InputError, label, listing
from ...study import Analysis, Data, Level, LonelyRule, Name, Sampler, Section, Study, parse
from ..ingest.stage import ingest
from ..pipeline.settings import Settings
from ..plan.prepare import columns_used
from .scenario import Arm, Census, Sample, Scenario

_WEIGHT, _FRACTION = "(sampling weight)", "(sampling fraction)"  # names that no formula uses by accident
_SAMPLE_KEYS = {"method", "selection", "adjust", "small_sample", "weighting", "group_weights", "group_sizes", "latent"}


class StageKeys(Section):
    """See `samplers.Stage`."""

    count: int | dict[str, int]
    method: Literal["srs", "pps", "systematic"] = "srs"
    unit: str | None = None
    size: str | None = None


class Sampling(Section):
    stages: list[StageKeys] = Field(min_length=1)
    strata: str | None = None
    fpc: bool = False
    lonely_psu: LonelyRule = "fail"


class ScenarioFile(Section):
    """A study whose data are a whole population, with `sampling` in place of `design`."""

    name: Name
    data: Data
    derive: dict[str, str] = Field(default_factory=dict)
    sampling: Sampling
    replications: int = Field(default=200, ge=2)
    sampler: Sampler = Sampler(chains=2, draws=500)
    level: Level = 0.95
    analyses: list[Analysis] = Field(min_length=1)


def read_scenario(path: Path, settings: Settings) -> Scenario:
    file = parse(ScenarioFile, read_document(path), str(path))
    shared = {key: getattr(file, key) for key in ("name", "data", "derive", "analyses")}
    study, sampling = parse(Study, shared, str(path)), file.sampling
    named = [sampling.strata, *(name for stage in sampling.stages for name in (stage.unit, stage.size))]
    data = ingest(
        study,
        data_dir=settings.data_dir or path.parent,
        warehouse_dir=settings.work_dir(file.name) / "warehouse",
        columns=[*columns_used(study), *filter(None, named)],
        access=settings.access,
    )
    population = data.frame.copy()
    strata = _complete(population, sampling.strata, "sampling.strata")
    stages = [_stage(population, keys, strata, f"sampling.stages[{i}]") for i, keys in enumerate(sampling.stages)]
    if sampling.fpc and sampling.stages[0].method == "pps":
        raise InputError("sampling.fpc: the correction needs equal probabilities at the first stage. Remove it.")
    design = {"weight": _WEIGHT, "strata": strata, "psu": stages[0].unit, "lonely_psu": sampling.lonely_psu}
    draw = partial(_draw, population, stages, strata, design | ({"fpc": _FRACTION} if sampling.fpc else {}))
    arms = []
    for analysis in file.analyses:
        keys = analysis.model_dump(exclude_unset=True, exclude={"name"})
        by_moments = analysis.method in ("betel", "etbb")
        model = keys if by_moments else {key: value for key, value in keys.items() if key not in _SAMPLE_KEYS}
        arms.append(Arm(analysis.name, draw, keys, Census(population.copy, model)))
    description = f"Samples from the {len(population):,} rows of {listing(item.name for item in data.inputs)}."
    inputs = repr((file.model_copy(update={"replications": 0}), data.inputs))
    options = (file.level, file.replications, file.sampler, inputs, settings.allowed_modules)
    return Scenario(file.name, description, path.name, arms, *options)


def _complete(population: pd.DataFrame, name: str | None, key: str) -> str | None:
    if name is None:
        return None
    column = resolve(name, population.columns, key)
    if missing := int(population.loc[:, column].isna().sum()):
        raise InputError(f"{key}: '{column}' is missing on {missing:,} rows. Fill it in `derive`, as with coalesce().")
    return column


def _stage(population: pd.DataFrame, keys: StageKeys, strata: str | None, key: str) -> Stage:
    unit, size = _complete(population, keys.unit, f"{key}.unit"), _complete(population, keys.size, f"{key}.size")
    if size is not None and numbers(population.loc[:, size], f"{key}.size").min() <= 0:
        raise InputError(f"{key}.size: '{size}' must be positive, or some units could never be drawn. Add a constant.")
    if size is None and unit is None and keys.method == "pps":
        raise InputError(f"{key}: `pps` on rows needs `size`, the column to which chances are proportional.")
    count: Any = keys.count
    if isinstance(keys.count, dict):
        levels = {label(level): level for level in population[strata].unique().tolist()} if strata else {}
        if set(levels) != set(keys.count):
            raise InputError(f"{key}.count: give one number, or one for each of `sampling.strata` ({listing(levels)}).")
        count = {levels[name]: number for name, number in keys.count.items()}
    return Stage(count, keys.method, unit, size)


def _draw(
    population: pd.DataFrame, stages: list[Stage], strata: str | None, design: dict[str, Any], rng: np.random.Generator
) -> Sample:
    """The population may have its own column called `weight`, so the sampler sees only the columns that it needs."""
    used = {name: f"_{name}" for stage in stages for name in (stage.unit, stage.size, strata) if name}
    renamed = [
        Stage(stage.count, stage.method, used.get(stage.unit or ""), used.get(stage.size or "")) for stage in stages
    ]
    frame = population.loc[:, list(used)].rename(columns=used).assign(row=np.arange(len(population)))
    drawn = multistage(frame, renamed, rng, used.get(strata or ""))
    added = {_WEIGHT: drawn["weight"].to_numpy(), _FRACTION: 1 / drawn["first_stage_weight"].to_numpy()}
    return Sample(population.iloc[drawn["row"].to_numpy()].assign(**added), design)
