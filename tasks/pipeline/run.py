"""A run from study file to published folder. The same code runs with and without Prefect.

The stages that read data or need JAX are imported only once something turns out to have changed.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...data.sources.download import TransientError
from ...data.sources.stores import check_address
from ...data.text.study_file import read_template
from ...errors import InputError, listing, suggestion
from ...findings import warning
from ...reports.words import findings as words
from ...store.atomic import LATEST, RunFolder
from ...store.runs import Run, is_intact, latest_run, newest_run, refuse_newer
from ...study import Sampler, Study, parse
from ...study.parameters import Template
from ..ingest.footprint import Footprint
from ..publish.expectations import check_expectations
from ..publish.release import follow_up, release, with_room
from ..publish.reuse import data_digest, files_digest, made_from, study_digest, write_again
from ..publish.review import review
from .conductor import Conductor
from .outcome import Outcome
from .settings import Choices, Settings

if TYPE_CHECKING:
    from ..ingest.stage import Ingested


def run_study(study_file: Path, settings: Settings, choices: Choices, conductor: Conductor) -> Outcome:
    """Fit and publish a study. Failed fits, broken expectations and a failed copy are in the outcome, not raised."""
    start, operations = time.perf_counter(), settings.operations
    if operations.copy_to:
        check_address(operations.copy_to)
    conductor.limit_time(operations.time_limit)
    chosen = conductor.step("read study", lambda path: _choose(read_template(path), choices), study_file)
    study_dir = settings.out.absolute() / chosen[0].name
    refuse_newer(study_dir / LATEST)

    def run() -> Outcome:
        return _Running(study_file, *chosen, RunFolder(study_dir), settings, choices, conductor, start).run()

    outcome = follow_up(with_room(run, study_dir, operations, conductor.say), study_dir, operations, conductor.say)
    conductor.advance(1)
    return outcome


def read_data(
    study: Study, study_file: Path, settings: Settings, columns: Sequence[str], force: bool, say: Callable[[str], None]
) -> "Ingested":
    from ..ingest.stage import ingest

    data = ingest(
        study,
        data_dir=settings.data_dir or study_file.parent,
        warehouse_dir=settings.work_dir(study.name) / "warehouse",
        columns=columns,
        confine=settings.confined,
        force=force,
        progress=say,
        access=settings.access,
    )
    _announce(len(data.frame), [item.name for item in data.inputs], data.choices, say)
    return data


def _announce(rows: int, files: Sequence[str], choices: Sequence[str], say: Callable[[str], None]) -> None:
    for line in (f"Data: {rows:,} rows from {listing(files)}", *choices):
        say(line)


def _choose(template: Template, choices: Choices) -> tuple[Study, list[str], Sampler, str]:
    """The study as it will be run and recorded, the analyses left out of it, its own sampler, and its series."""
    study = template.study(choices.period)
    check_expectations(study.expect, [analysis.name for analysis in study.analyses])
    names = list(dict.fromkeys(analysis.written_as for analysis in study.analyses))
    for name in choices.analyses:
        if name not in names:
            hint = suggestion(name, names) or f" Its analyses are {listing(names, 12)}."
            raise InputError(f"The study {study.name} has no analysis '{name}'.{hint}")
    wanted = choices.analyses or names
    changes = {key: value for key, value in {"seed": choices.seed, "draws": choices.draws}.items() if value is not None}
    sampler = parse(Sampler, study.sampler.model_dump(exclude_unset=True) | changes, "The run's options")
    analyses = [analysis for analysis in study.analyses if analysis.written_as in wanted]
    contrasts = study.contrasts if len(analyses) == len(study.analyses) else {}  # they may name what is left out
    chosen = study.model_copy(update={"sampler": sampler, "analyses": analyses, "contrasts": contrasts})
    return chosen, [name for name in names if name not in wanted], study.sampler, template.series


@dataclass(frozen=True)
class _Running:
    study_file: Path
    study: Study
    skipped: list[str]
    own_sampler: Sampler  # the study file's, whatever this run was asked for
    series: str
    folder: RunFolder
    settings: Settings
    choices: Choices
    conductor: Conductor
    start: float

    def run(self) -> Outcome:
        recipe: dict[str, Any] = {"study": study_digest(self.study, self.skipped, self.settings.notice)}
        alike = [] if self.choices.force else [run for run in self._earlier() if made_from(run, **recipe)]
        if alike:
            recipe["columns"] = alike[0].manifest["recipe"]["columns"]
        else:
            from .fits import columns_needed

            recipe["columns"] = columns_needed(self.study)
        # A user's own code may have changed, which only the fits' fingerprints tell.
        alike = [] if any(analysis.model or analysis.moments for analysis in self.study.analyses) else alike
        settings, say = self.settings, self.conductor.say
        folders = settings.work_dir(self.study.name), settings.data_dir or self.study_file.parent
        footprint = Footprint(*folders, files_digest(self.study, recipe, settings.confined), settings.confined)

        def same(digest: str | None) -> Run | None:
            return next((run for run in alike if made_from(run, **recipe, data=digest) and is_intact(run)), None)

        def read(study: Study) -> "Run | Ingested":
            if alike and not study.expect.needs_rows and (run := same(footprint.digest())):
                old = run.manifest
                _announce(old["data_rows"], [item["name"] for item in old["inputs"]], old["data_choices"], say)
                return run
            return read_data(study, self.study_file, settings, recipe["columns"], self.choices.force, say)

        data = self.conductor.step("ingest", read, self.study, transient=(TransientError,))
        if isinstance(data, Run):
            return self._repeat(data, lambda: data.analytic)
        footprint.note(data, digest := data_digest(data))
        if run := same(digest):
            return self._repeat(run, lambda: data.frame)
        return self._compute(recipe | {"data": digest}, data)

    def _earlier(self) -> list[Run]:
        """The runs whose results this one may turn out to repeat."""
        runs = (latest_run(self.folder.root), newest_run(self.folder.root, "held"))
        return [run for run in runs if run]

    def _repeat(self, source: Run, rows: Callable[[], pd.DataFrame]) -> Outcome:
        self.conductor.say(f"Every fit is unchanged, taken from the cache: nothing is new since {source.path.name}")
        old = source.manifest
        manifest = {name: value for name, value in old.items() if name != "promoted"} | {
            "run_id": self.folder.id,
            "status": "complete",
            "started": self.folder.started.isoformat(timespec="seconds"),
            "warnings": [text for text in old["warnings"] if text not in old["review"]["warnings"]],
            "findings": [one for one in old["findings"] if one not in old["review"]["findings"]],
            "timings": self._timings(0),
            "fits": [fit | {"cached": True} for fit in old["fits"]],
        }
        return self._publish(
            manifest, source.estimates, rows, lambda folder: write_again(folder, source, manifest), source
        )

    def _compute(self, recipe: dict[str, Any], data: "Ingested") -> Outcome:
        from ...reports.report import Report
        from ..fit.cache import FitCache
        from ..publish.record import build_manifest, fit_records
        from ..publish.stage import estimates_table, write_completed, write_run
        from .fits import analyse_data

        cache = FitCache(self.settings.work_dir(self.study.name) / "fits")
        self.conductor.seconds["fit"] = 0
        found = analyse_data(data, cache, self.settings, self.choices.force, self.conductor)
        plan, results = found.plan, found.results
        fits, timings = fit_records(found.attempts, results), self._timings(self.conductor.seconds["fit"])
        manifest = build_manifest(self.folder, data, plan.design, fits, self.skipped, timings)
        manifest |= {"notice": self.settings.notice, "recipe": recipe, "imputation": found.imputation}
        report = Report.of_results(manifest, results)

        def write(folder: Path) -> None:
            write_run(folder, report, data, plan.design, results)
            if found.completed:
                write_completed(folder, data, found.completed)

        outcome = self._publish(manifest, estimates_table(results, report), lambda: data.frame, write, results)
        if outcome.is_latest:
            cache.prune()
        return outcome

    def _publish(
        self,
        manifest: dict[str, Any],
        estimates: pd.DataFrame,
        rows: Callable[[], pd.DataFrame],
        write: Callable[[Path], None],
        source: object,
    ) -> Outcome:
        """Review the run, which settles its status, and write it.

        `source` is the earlier step's value that it is made from, for Prefect's graph.
        """
        latest = latest_run(self.folder.root)
        found = review(manifest, estimates, rows, self.study.expect, self.folder.root)
        if manifest["status"] == "complete":
            draws, own = self.study.sampler.draws, self.own_sampler.draws
            if draws < own:
                few = warning("fewer-draws", draws=draws, own=own, trial=self.choices.trial)
                found["warnings"].append(words.say(few))
                found["findings"].append(few.to_json())
            accepted = latest is not None and _same_results(manifest, latest)  # by whoever promoted it
            held = found["broken"] and not accepted
            manifest["status"] = "trial" if self.choices.trial else "held" if held else "complete"
        manifest |= {"series": self.series, "review": found, "prefect_flow_run": self.conductor.flow_run}
        manifest["warnings"] = [*found["warnings"], *manifest["warnings"]]
        manifest["findings"] = [*found["findings"], *manifest["findings"]]

        if self.settings.operations.if_changed and not self.choices.force:
            for run in self._earlier():
                if run.manifest["status"] == manifest["status"] and _same_results(manifest, run) and is_intact(run):
                    return Outcome(run.path, run.manifest, estimates, manifest["status"] == "complete", is_new=False)
        self.conductor.limit_time(None)  # a thread that was left behind would still publish
        copy = bool(self.settings.operations.copy_to)

        def write_unless_stopped(folder: Path) -> None:
            write(folder)
            self.conductor.checkpoint()

        folder, is_latest = self.conductor.step(
            "publish", lambda _: release(self.folder, manifest, write_unless_stopped, copy), source
        )
        return Outcome(folder, manifest, estimates, is_latest)

    def _timings(self, fitting: float) -> dict[str, float]:
        timings = self.conductor.seconds | {"fit": fitting, "total": time.perf_counter() - self.start}
        return {name: round(seconds, 3) for name, seconds in timings.items()}


def _same_results(manifest: dict[str, Any], run: Run) -> bool:
    ours, theirs = ([fit["fingerprint"] for fit in one["fits"]] for one in (manifest, run.manifest))
    return ours == theirs and made_from(run, **manifest["recipe"])
