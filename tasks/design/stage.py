"""The design stage: check the design columns of a frame and build the design from them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.design.replicates_built import DEFAULT_COUNTS, build_replicates
from ...data.design.replicates_published import published_replicates, replicate_columns
from ...data.design.strata import Strata, build_strata
from ...data.design.survey_design import SurveyDesign
from ...data.tables.columns import numbers, resolve
from ...data.tables.table import rows_text
from ...data.weighting.chain import Weighting
from ...errors import InputError, label, listing
from ...findings import Finding, warning
from ...reports.words.findings import say
from ...study import Design
from .step_tools import StepTools, model_columns

_MOST_CODES = 5
_SUBSAMPLED, _NOTABLE_FRACTION = 1.5, 0.1


class _Drawn(NamedTuple):
    """The sample before any weighting step."""

    weight: np.ndarray
    stages: tuple[Strata, ...]
    names: dict[str, str]
    faults: dict[str, np.ndarray]
    warnings: list[Finding]


def _drawn(frame: pd.DataFrame, design: Design) -> _Drawn:
    if frame.empty:
        raise InputError("The data have no rows. Check the first file in `data.files`.")
    named = [(key, resolve(name, frame.columns, f"design.{key}")) for key, name in design.named_columns()]
    first = {"weight": design.weight} | {key: design.stages(key)[0] for key in ("strata", "psu", "fpc")}
    names = {key: resolve(name, frame.columns, key) for key, name in first.items() if name is not None}
    weight, faults = _weights(frame.loc[:, names["weight"]]) if "weight" in names else (np.ones(len(frame)), {})
    placed = np.ones(len(frame), dtype=bool)
    for key, name in named:
        if key in ("strata", "psu") and (absent := frame[name].isna().to_numpy()).any():
            fault = f"design.{key}: '{name}' is missing on {{rows}}. Fill it in, or leave such rows out with `domain`."
            faults[fault], placed = absent & (weight != 0), placed & ~absent
    weight = weight * placed
    if not weight.any():
        raise InputError("design: no row has a weight, a stratum and a PSU. Check those columns, and the files' key.")
    stages = _stages(frame, design, placed)
    warnings = _stage_warnings(stages, design, weight)
    if "weight" not in names and all(strata.fraction.all() for strata in stages):
        weight = placed / (stages[-1].reach[stages[-1].stratum] * stages[-1].fraction)[stages[-1].psu]
        warnings.append(warning("weight-from-fpc"))
    return _Drawn(weight, stages, names, {fault: rows for fault, rows in faults.items() if rows.any()}, warnings)


def build_design(frame: pd.DataFrame, design: Design, progress: Callable[[str], None] = lambda _: None) -> SurveyDesign:
    """Check the design's columns and build it.

    `progress` is told how far the weighting steps have come in the replicates.
    """
    weight, stages, names, faults, warnings = drawn = _drawn(frame, design)
    settings = design.replicates
    if settings.rho and settings.method != "fay":
        raise InputError(f"design.replicates: `rho` belongs to `method: fay`, not {settings.method}. Change one.")
    if settings.columns is not None:
        if design.fpc is not None:
            raise InputError("design.fpc: published replicate weights carry their own correction. Remove `fpc`.")
        columns = replicate_columns(frame.columns, settings, names.get("weight"))
        values = [numbers(frame.loc[:, name], "design.replicates") for name in columns]
        replicates, doubts = published_replicates(values, columns, weight, settings)
        warnings += doubts
    else:
        warnings += [one for number, strata in enumerate(stages) for one in _check_lonely(strata, number, names)]
        replicates = build_replicates(stages, weight, settings)
        if settings.method in DEFAULT_COUNTS:
            warnings.append(
                warning(
                    "random-replicates",
                    count=replicates.count,
                    method=settings.method,
                    noise=(2 * replicates.count) ** -0.5,
                )
            )
    if "weight" in names and _like_probabilities(weight):
        warnings.append(warning("weights-like-probabilities", names["weight"]))
    linearised = settings.columns is None and settings.method == "jackknife"
    found = SurveyDesign(weight, stages, replicates, linearised, names, tuple(warnings), design.df, faults)
    weighting = _weighting(frame, design, drawn)
    return found.weighted(weighting, settings.seed, progress) if weighting.done else found


def weighting_of(frame: pd.DataFrame, design: Design) -> Weighting:
    """The design's weights alone, without its replicates."""
    return _weighting(frame, design, _drawn(frame, design))


def _weighting(frame: pd.DataFrame, design: Design, drawn: _Drawn) -> Weighting:
    if design.steps and drawn.faults:  # a row that is not analysed still gives its weight to others
        fault, rows = next(iter(drawn.faults.items()))
        found = fault.replace("{rows}", f"{rows_text(rows.sum())}, the first being row {rows.argmax() + 1}")
        raise InputError(found.replace("leave such rows out with `domain`", "derive a weight that is 0 on such rows"))
    model_columns(design)  # which checks the formulas
    psu = None if design.replicates.columns else drawn.stages[0].psu
    return Weighting.of(frame, drawn.weight, design, StepTools(build_design), psu)


def _stages(frame: pd.DataFrame, design: Design, placed: np.ndarray) -> tuple[Strata, ...]:
    """The stages of sampling.

    One that was drawn with replacement holds the variance of all later ones, so those are left out.
    """

    def column(name: str | None) -> pd.Series | None:
        return None if name is None else frame.loc[:, resolve(name, frame.columns, "design")]

    stages: list[Strata] = []
    for strata, psu, fpc in zip(*(map(column, design.stages(key)) for key in ("strata", "psu", "fpc")), strict=True):
        if stages and (stages[-1].psu_labels is None or not stages[-1].fraction.any()):
            break
        chances = None if fpc is None else pd.Series(numbers(fpc, "design.fpc"), name=fpc.name)
        stages.append(build_strata(strata, psu, chances, placed, design.lonely_psu, stages[-1] if stages else None))
    return tuple(stages)


def _stage_warnings(stages: Sequence[Strata], design: Design, weight: np.ndarray) -> list[Finding]:
    first, last, warnings = stages[0], stages[-1], []
    if design.pps and not first.fraction.any():
        raise InputError("design.pps: Brewer's approximation needs each PSU's chance of selection. Name it in `fpc`.")
    if not design.pps and any(strata.unequal for strata in stages):
        warnings.append(warning("fpc-read-as-chances"))
    chance = (last.reach[last.stratum] * last.fraction)[last.psu[weight != 0]]
    # Weights that exceed 1 / chance, in a sample of whole clusters, tell of a stage that the design does not name.
    hidden = (weight[weight != 0] * chance > _SUBSAMPLED) & (chance > _NOTABLE_FRACTION)
    if design.weight and last.psu_labels is not None and len(last.stratum) < len(chance) and hidden.mean() > 0.1:
        warnings.append(warning("unnamed-stage"))
    return warnings


def _weights(column: pd.Series) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The weights, and the rows on which they are faulty.

    Calibration can make a weight negative, but a whole number such as -9 is taken for a code.
    """
    weight = numbers(column, "design.weight")
    weight = np.where(np.isnan(weight), 0.0, weight)
    negative = np.unique(weight[weight < 0])
    coded = len(negative) <= _MOST_CODES and (negative == np.round(negative)).all()
    bad = np.isinf(weight) | (coded & (weight < 0))
    codes = listing(map(label, np.unique(weight[bad]).tolist()))
    fault = (
        f"design.weight: '{column.name}' is negative or infinite ({codes}) on {{rows}}. If that is a code for "
        "'no weight', list it under `data.missing`, or leave such rows out with `domain`."
    )
    weight[bad] = 0
    if not weight.sum() > 0:
        raise InputError(f"design.weight: '{column.name}' is negative, zero or missing on every row. Choose another.")
    return weight, {fault: bad}


def _like_probabilities(weight: np.ndarray) -> bool:
    """Whether the weights look like probabilities.

    Weights that sum to 1 or 100 were probably just rescaled, and do not count.
    """
    shares = np.isclose(weight.sum(), [1, 100], rtol=0.01).any()
    return bool(weight.max() <= 1 and np.ptp(weight[weight > 0]) > 0 and not shares)


def _check_lonely(strata: Strata, stage: int, names: dict[str, str]) -> list[Finding]:
    lonely = [strata.stratum_labels[h] for h in np.flatnonzero(strata.lonely)]
    if not lonely:
        return []
    if not stage and "strata" not in names:
        raise InputError("design: the sample has only one PSU, so no variance can be estimated. Check `design.psu`.")
    found = warning("lonely-psu", lonely, stage=stage + 1, strata=names.get("strata"), rule=strata.lonely_rule)
    if strata.lonely_rule == "fail":
        raise InputError(
            f"design: {say(found)}\n"
            "  If the file was filtered, use the whole file and put the condition in `domain`. Otherwise merge the "
            "stratum with a neighbour, or set `design.lonely_psu` to adjust, average or certainty."
        )
    return [found]
