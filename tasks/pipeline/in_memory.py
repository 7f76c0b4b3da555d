"""Plan, fit and combine with nothing stored: for Python, and for the draws that a published run left out."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...data.imputations.versions import stacked_rows, with_versions
from ...data.tables.origin import Origin
from ...errors import InputError
from ...reports.terminal.progress import progress_bar
from ...results import FitResult
from ...store.runs import Run
from ...study import Imputations, Study, parse
from ..combine.stage import combine
from ..fit.runners.threads import threads
from ..fit.stage import Attempt, fit_all
from ..impute.chains import Chains
from ..impute.stage import Analysed, Stages, analyse
from ..plan.stage import Plan, plan_fits
from .conductor import Conductor


def computed(
    frame: pd.DataFrame, study: Study, modules: Sequence[str] = (), progress: bool | None = False, compare: bool = True
) -> Analysed:
    def fit(plan: Plan) -> list[Attempt]:
        endings, attempts = fit_all(plan, Conductor(), partial(threads, threads_each=study.sampler.chains)), {}
        with progress_bar(len(plan.jobs), progress) as done, closing(endings):
            for place, attempt in endings:
                if attempt.error:
                    raise attempt.error
                attempts[place] = attempt
                done()
        return [attempts[place] for place in sorted(attempts)]

    stages = Stages(lambda table, own, _: plan_fits(table, own, modules), fit, combine)
    return analyse(frame, study, stages, Chains(Conductor(), partial(threads, threads_each=1)), compare=compare)


def fitted_again(run: Run, name: str) -> Sequence[FitResult]:
    """Compute a description again from the run's own analytic.parquet.

    The estimates must come out as they were published.
    """
    keys = next(one for one in run.manifest["study"]["analyses"] if one["name"] == name)
    lacking = f"The run stored no draws of analysis '{name}'"
    if not keys.get("describe"):
        raise InputError(f"{lacking}, which this needs. Remove `store_draws: false`, and run the study again.")
    try:
        results = _fitted(run, keys)
        _check_unchanged(results, run.estimates.loc[run.estimates["analysis"] == name])
    except InputError as error:
        raise InputError(
            f"{lacking}, and they cannot be made from its files: {str(error).rstrip('.')}. Put the contrast under "
            "`contrasts` in the study, or describe those subgroups in an analysis that stores its draws."
        ) from None
    return results


def _fitted(run: Run, keys: dict[str, Any]) -> Sequence[FitResult]:
    stated, frame = run.manifest["study"], run.analytic.copy()
    sections = {key: stated[key] for key in ("name", "design", "sampler", "level")}
    # Only a page needs the map. `store_draws` keeps a book that had nothing else as quick as it was.
    sections["analyses"] = [keys | {"map": None, "store_draws": False}]
    imputations = (given := stated["data"].get("imputations")) and Imputations(**given)
    if run.manifest.get("imputation"):
        frame, imputations = with_versions(frame, imputations, run.imputed_columns())
    sections["data"] = {"imputations": imputations}
    if (replicates := run.manifest["replicates"])["published"]:
        # analytic.parquet leaves these out. The stored ones have been through every step of weighting.
        weights = run.replicate_weights.filter(regex=r"^(full_weight|replicate_\d+)$").add_prefix("stored ")
        column = imputations and imputations.column
        copies = stacked_rows(frame, column) if column else [frame.index]
        frame = frame.join(pd.concat([weights.set_axis(rows) for rows in copies]))
        own = {key: replicates[key] for key in ("scale", "rscales")}
        own |= {"columns": r"stored replicate_\d+", "center": "full" if replicates["mse"] else "mean"}
        sections["design"] = {"weight": "stored full_weight", "df": stated["design"].get("df"), "replicates": own}
    Origin(**run.manifest.get("origin", {})).attach(frame)
    return computed(frame, parse(Study, sections, "the manifest")).results


def _check_unchanged(results: Sequence[FitResult], published: pd.DataFrame) -> None:
    found = pd.concat([one.estimates for one in results])
    both = published.merge(found, "left", on=["subgroup", "parameter"], suffixes=("", " again"))
    for name in ("mean", "se"):
        room = 1e-6 * both["se"].fillna(0) + 1e-9 * both["mean"].abs().fillna(0)
        if not np.isclose(both[f"{name} again"], both[name], 0, room, equal_nan=True).all():
            raise InputError("its estimates come out differently now")
