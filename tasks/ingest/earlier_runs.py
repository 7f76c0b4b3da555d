"""Read the earlier runs and fits that a study's analyses borrow from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from ...data.sources.download import checksum, public_url
from ...data.sources.files import Finder
from ...data.sources.stores import is_address
from ...data.tables.table import InputFile
from ...errors import InputError, listing, suggestion
from ...findings import Finding, warning
from ...store.atomic import LATEST
from ...store.influences import INFLUENCES
from ...store.runs import Run, open_run
from ...study import Analysis, Study
from ...study.keys.priors import Earlier

_MANIFEST = "manifest.json"


def with_earlier_runs(
    study: Study, finder: Finder | None = None, files: Sequence[InputFile] = ()
) -> tuple[Study, tuple[InputFile, ...]]:
    """The study with each `borrow.run` replaced by what is taken from it, and the manifests that were read.

    A manifest has the checksums of its run's other files, so it stands for them all. `files` are the study's own data.
    Without a `finder` the study is a call from Python, whose paths are from the working folder.
    """
    inputs: dict[str, InputFile] = {}

    def loaded(analysis: Analysis) -> Analysis:
        if (borrow := analysis.borrow) is None or isinstance(borrow.run, Earlier):
            return analysis
        try:
            run, name = borrow.run, None
            if isinstance(run, str):
                name, (run, manifest) = run, _opened(run, finder or Finder(Path()), finder and study.name)
                inputs[manifest.name] = manifest
                _check_files(run, _chosen(run.manifest["study"], borrow.analysis)["name"], finder or Finder(Path()))
            earlier = _earlier(run, name, analysis, study, files)
        except InputError as error:
            cause = str(error).removeprefix("data.files: ").replace("the file itself", "a copy of the run")
            raise InputError(f"analysis '{analysis.name}': borrow: {cause}") from None
        return analysis.model_copy(update={"borrow": borrow.model_copy(update={"run": earlier})})

    return study.model_copy(update={"analyses": [*map(loaded, study.analyses)]}), tuple(inputs.values())


def _opened(path: str, finder: Finder, own_study: str | None) -> tuple[Run, InputFile]:
    if is_address(path):
        raise InputError(f"a run is read from a folder, not an address. Copy {public_url(path)} to one first.")
    folder = PurePosixPath(path.replace("\\", "/"))
    for name in (folder / LATEST / _MANIFEST, folder / _MANIFEST):
        if found := finder.local(str(name)):
            break
    else:
        raise InputError(
            f"'{path}' is not a published run. Give a study's folder, such as out/last-cycle, or that of one of its "
            "runs. Relative paths are looked up where the data files are."
        )
    run = open_run(found.parent)
    if name.parent.name == LATEST and run.manifest["study"]["name"] == own_study:
        raise InputError(
            f"'{path}' is the latest run of this same study, so each run would borrow from the one before and count "
            f"its data again. Name the folder of one run, such as {name.parent.parent / run.path.name}."
        )
    manifest = run.path / _MANIFEST
    return run, InputFile(str(name), checksum(manifest), manifest.stat().st_size, len(run.manifest["fits"]))


def _check_files(run: Run, analysis: str, finder: Finder) -> None:
    """Each file that is read must be where a study may read, and be as it was published."""
    finder = replace(finder, looked={})
    for name in sorted({"estimates.parquet", INFLUENCES, f"draws/{analysis}.parquet"}):
        found, listed = finder.local(str(run.path / name)), run.manifest["files"].get(name)
        if (found and checksum(found)) != (listed and listed["sha256"]):
            raise InputError(f"{name} of the earlier run is lost, or has changed since it was published. Restore it.")


def _chosen(study: Mapping[str, Any], name: str | None) -> Mapping[str, Any]:
    models = {one["name"]: one for one in study["analyses"] if one.get("formula")}
    if name is None and len(models) == 1:
        return next(iter(models.values()))
    if name not in models:
        cause = f"has no model '{name}'.{suggestion(name, models)}" if name else "does not have just one model."
        raise InputError(f"the earlier run {cause} Its models are: {listing(models, 12) or 'none'}. Give `analysis`.")
    return models[name]


def _earlier(run: Any, path: str | None, analysis: Analysis, study: Study, files: Sequence[InputFile]) -> Earlier:
    """What `analysis` borrows from `run`, which is a published `Run` or a result of `svybayes.fit`."""
    from ...models.regression.priors.earlier import EarlierFit, EarlierModel

    assert analysis.borrow
    manifest: Mapping[str, Any] = run.manifest if isinstance(run, Run) else _as_manifest(run)
    spec, before = _chosen(manifest["study"], analysis.borrow.analysis), manifest["study"]
    if spec.get("model") or spec.get("moments"):
        raise InputError("the earlier analysis has code of your own, so what its parameters mean is not known.")
    records = {fit["subgroup"]: fit for fit in manifest["fits"] if fit["analysis"] == spec["name"] and fit["passed"]}
    fits = []
    for fit in (fit for fit in run._published() if fit.analysis == spec["name"] and fit.subgroup in records):
        findings = [Finding.from_json(one) for one in records[fit.subgroup].get("findings", ())]
        widened = spec.get("small_sample") != "none" or "imputations" in fit.details
        fits += filter(None, [EarlierFit.of(fit, findings, widened)])
    if not fits:
        raise InputError(f"the earlier analysis '{spec['name']}' failed, or has no parameters with intervals.")
    doubts = (
        [warning("borrowed-unpublished", status=manifest["status"])] if manifest["status"] in ("trial", "held") else []
    )
    theirs = {one["sha256"] for one in manifest["inputs"]}
    if shared := [one.name for one in files if one.sha256 in theirs]:
        domains = {spec.get("domain") or "", analysis.domain or ""}
        if len(shared) == len(files) and (len(domains) == 1 or "" in domains):
            raise InputError(
                f"the earlier run was made from the same rows of {listing(shared)}, which would count twice. Borrow "
                "from another sample."
            )
        doubts.append(warning("borrowed-same-file", shared))
    then, now = _derived(before), _derived(study.model_dump(mode="json", include={"derive"}))
    redefined = tuple(name for name in then if now.get(name, then[name]) != then[name])
    model = EarlierModel(spec, fits, tuple(doubts), redefined)
    source = {"study": before["name"], "run_id": manifest["run_id"], "analysis": spec["name"]}
    name = path or (f"{before['name']}/{manifest['run_id']}" if manifest["run_id"] else "an earlier fit")
    return Earlier(name, source, model.digest, model)


def _derived(study: Mapping[str, Any]) -> dict[str, str]:
    return {name.casefold(): "".join(str(text).split()) for name, text in (study.get("derive") or {}).items()}


def _as_manifest(fit: Any) -> dict[str, Any]:
    if fit.study is None:
        raise InputError("this fit does not record its analysis. Pass one that `svybayes.fit` returned.")
    fits = [
        {"analysis": one.analysis, "subgroup": one.subgroup, "passed": one.diagnostics.passed}
        | {"findings": [own.to_json() for own in one.findings]}
        for one in fit.results
    ]
    study = {"name": fit.study.name, "analyses": [one.model_dump(exclude={"areas"}) for one in fit.study.analyses]}
    return {"study": study, "run_id": None, "status": "complete", "inputs": [], "fits": fits}
