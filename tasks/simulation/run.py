"""A simulation from scenario to published folder. The same code runs with and without Prefect."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, suggestion
from ...models.numerics.user_code import load_user_code
from ...reports.pages.simulation import render_simulation
from ...store.atomic import LATEST, RunFolder, replacing
from ...store.parquet import FORMAT_VERSION, write_table
from ...store.runs import refuse_newer
from ..fit.runners import Workers
from ..pipeline.conductor import Conductor
from ..pipeline.settings import Settings
from ..plan.job import source_digest
from ..publish.record import versions
from . import areas, causal, designs, groups, imputation, measurement, models, thesis, weighting
from .own import read_scenario
from .replicate import RECORD_COLUMNS, census_truth, jobs_for, run_batch
from .scenario import Arm, Census, Scenario
from .summary import SUMMARY_COLUMNS, summarise_records

SCENARIOS = {
    scenario.name: scenario
    for module in (causal, designs, imputation, measurement, groups, areas, models, thesis, weighting)
    for scenario in module.SCENARIOS
}
BATCH = 25  # replications that are fitted, and kept for resuming, together
_TRIAL_SAMPLES = 5


@dataclass(frozen=True)
class Simulated:
    folder: Path
    summary: pd.DataFrame


def find_scenario(name: str, settings: Settings) -> Scenario:
    """A built-in scenario, in any letter case, or the path of a scenario file."""
    for known, scenario in SCENARIOS.items():
        if known.casefold() == name.casefold():
            return scenario.load(settings.data_dir or Path()) if scenario.load else scenario
    if Path(name).is_file():
        return read_scenario(Path(name), settings)
    hint = f"{suggestion(name, SCENARIOS)} Give the path of a scenario file, or one of: {', '.join(SCENARIOS)}."
    raise InputError(f"There is no scenario '{name}'.{hint}")


def simulate(name: str, replications: int | None, seed: int, settings: Settings, conductor: Conductor) -> Simulated:
    started = time.perf_counter()
    scenario = conductor.step("read scenario", lambda: _checked(find_scenario(name, settings)))
    count = replications or scenario.replications
    run = RunFolder(settings.out.absolute() / "simulations" / scenario.name)
    refuse_newer(run.root / LATEST)
    kept = _Kept(run.root / ".work" / _fingerprint(scenario), conductor)
    conductor.say(f"{scenario.name}, simulated: {scenario.description} {count:,} replications.")

    batches = [range(start, min(start + BATCH, count)) for start in range(0, count, BATCH)]
    with settings.runner.start(len(batches) * len(scenario.arms)) as workers:
        censuses = {_census_key(arm): arm.census for arm in scenario.arms if arm.census}
        fits = {f"census {key}": partial(_truth_table, scenario, census) for key, census in censuses.items()}
        truths = dict(zip(censuses, kept.tables(fits, workers), strict=True))
        pieces = {}
        for number, arm in enumerate(scenario.arms, 1):
            truth = truths[_census_key(arm)].iloc[0].to_dict() if arm.census else {}
            for batch in batches:
                title = f"fit arm {number}, seed {seed}, samples {batch.start + 1} to {batch.stop}"
                pieces[title] = partial(run_batch, scenario, arm, truth, seed, batch)
        records = pd.concat(kept.tables(pieces, workers), ignore_index=True)

    def publish() -> Simulated:
        summary = summarise_records(scenario, records)
        manifest = {"format_version": FORMAT_VERSION, "scenario": scenario.name, "description": scenario.description}
        manifest |= {"source": scenario.source, "replications": count, "seed": seed, "level": scenario.level}
        manifest |= {"sampler": scenario.sampler.model_dump(exclude={"seed"}), "versions": versions()}
        manifest |= {"seconds": time.perf_counter() - started, "run_id": run.id, "prefect_flow_run": conductor.flow_run}
        with run.writing() as folder:
            write_table(folder / "summary.parquet", [summary], "How the intervals did.", SUMMARY_COLUMNS)
            write_table(folder / "replications.parquet", [records], "Each simulated sample's fits.", RECORD_COLUMNS)
            (folder / "manifest.json").write_text(json.dumps(manifest, indent=2), encoding="utf-8")
            (folder / "report.html").write_text(render_simulation(manifest, summary, records), encoding="utf-8")
        run.make_latest()
        return Simulated(run.root / run.id, summary)

    return conductor.step("publish", publish)


def _checked(scenario: Scenario) -> Scenario:
    """Refuse a scenario that has an arm which none of a few trial samples suits.

    One unlucky sample is only a failed fit.
    """
    for arm in scenario.arms:
        for trial in range(_TRIAL_SAMPLES):
            try:
                jobs_for(scenario, arm.draw(np.random.default_rng(trial)), arm.analysis, scenario.sampler)
                break
            except InputError as error:
                if trial == _TRIAL_SAMPLES - 1:
                    raise InputError(str(error).replace("analysis 'fit'", f"analysis '{arm.name}'")) from None
    return scenario


def _fingerprint(scenario: Scenario) -> str:
    digest = hashlib.sha256(f"{scenario.inputs} {source_digest()}".encode())
    for arm in scenario.arms:
        for key in ("model", "moments"):
            digest.update(load_user_code(arm.analysis.get(key), key, scenario.allowed_modules)[1].encode())
    return digest.hexdigest()[:16]


def _census_key(arm: Arm) -> str:
    """Arms that share a population and a model share their census fit."""
    assert arm.census is not None
    described = (arm.census.analysis, arm.census.parameters, getattr(arm.census.population, "args", None))
    return hashlib.sha256(repr(described).encode()).hexdigest()[:8]


def _truth_table(scenario: Scenario, census: Census) -> pd.DataFrame:
    return pd.DataFrame([census_truth(scenario, census)])


@dataclass(frozen=True)
class _Kept:
    """Finished pieces of work, as Parquet files named after them, from which an interrupted simulation resumes."""

    folder: Path
    conductor: Conductor

    def tables(self, pieces: dict[str, Callable[[], pd.DataFrame]], workers: Workers) -> list[pd.DataFrame]:
        paths = {name: self.folder / f"{name.replace(',', '').replace(' ', '-')}.parquet" for name in pieces}

        def compute(name: str) -> None:
            table = workers.call(pieces[name])
            with replacing(paths[name]) as scratch:
                table.to_parquet(scratch)

        steps = [(name, partial(compute, name)) for name in pieces if not paths[name].exists()]
        if len(steps) < len(pieces):
            self.conductor.say(f"Resuming: {len(pieces) - len(steps)} of {len(pieces)} pieces are done already.")
        for done, (position, ending) in enumerate(self.conductor.steps(steps, workers.width), 1):
            if isinstance(ending, Exception):
                raise ending
            self.conductor.say(f"[{done}/{len(steps)}] {steps[position][0]}")
            if steps[position][0].startswith("fit"):
                self.conductor.advance(done / len(steps))
        return [pd.read_parquet(path) for path in paths.values()]
