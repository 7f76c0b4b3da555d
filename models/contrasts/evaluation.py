"""Functions of published estimates, over parameters, subgroups and analyses, from their joint draws."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, fit_place, listing
from ...results import ESTIMATE_COLUMNS, typed_table
from .lookup import Offer, Sum, look_up
from .published import Published, error_root, linearised
from .syntax import Contrast, Reference

CONTRASTS = "contrasts"  # the analysis under which they are published
_FEW_UNDEFINED = 0.005  # of the draws


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"contrast '{name[:100]}': {error}") from None


@dataclass(frozen=True)
class Evaluated:
    """Some contrasts in one subgroup. The last axis of each array runs over them."""

    means: np.ndarray  # the expressions at the published means
    root: np.ndarray  # of their covariance before widening
    draws: np.ndarray
    unadjusted: np.ndarray
    parts: pd.DataFrame  # the estimates that they are made of
    warnings: list[str]


@dataclass
class Contrasts:
    """All of one subgroup's."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    draws: list[np.ndarray] = field(default_factory=list)
    unadjusted: list[np.ndarray] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    joint: bool = True  # whether their draws go with those of the run's other fits

    @property
    def estimates(self) -> pd.DataFrame:
        names = dict.fromkeys(name for row in self.rows for name in row)
        return typed_table(
            ESTIMATE_COLUMNS, {name: [row.get(name) for row in self.rows] for name in names}, len(self.rows)
        )


def offered(fits: Sequence[Published]) -> list[Offer[Published]]:
    return [Offer(fit, fit.analysis, fit.subgroup, list(fit.places)) for fit in fits]


def evaluated(asked: Sequence[tuple[Contrast, Mapping[Reference, Sum[Published]]]]) -> Evaluated:
    used = [(fit, fit.places[r.parameter]) for _, sums in asked for r, parts in sums.items() for fit, _ in parts]
    places = {key: j for j, key in enumerate(dict.fromkeys(used))}
    parts = pd.concat([fit.estimates.iloc[[j]] for fit, j in places], ignore_index=True)
    if len({fit.draws[0].shape[:2] for fit, _ in places}) > 1:
        raise InputError("its estimates have different numbers of draws, so they cannot be matched.")
    draws, unadjusted = (np.stack([fit.draws[v][..., j] for fit, j in places], axis=-1) for v in (0, 1))

    def compute(values: np.ndarray) -> np.ndarray:
        def total(reference: Reference, own: Sum[Published]) -> np.ndarray:
            return np.sum([w * values[..., places[fit, fit.places[reference.parameter]]] for fit, w in own], axis=0)

        with np.errstate(all="ignore"):
            found = np.stack([one.compute({r: total(r, own) for r, own in sums.items()}) for one, sums in asked], -1)
        return np.where(np.isfinite(found), found, np.nan)

    centre = parts["mean"].to_numpy(dtype=float)
    root = linearised(compute, centre, error_root(parts, draws.reshape(-1, len(places))))
    warnings = _not_joint(list(dict.fromkeys(fit for fit, _ in places)), parts)
    return Evaluated(compute(centre), root, compute(draws), compute(unadjusted), parts, warnings)


def _not_joint(fits: list[Published], parts: pd.DataFrame) -> list[str]:
    adjusted = parts["adjusted"].to_numpy(dtype=bool)
    if len(parts) > 1 and "direct" in set(parts["kind"]):
        return ["It takes an area's direct estimate as independent of the rest, which is wrong if they share PSUs."]
    if len(fits) == 1:
        doubt = "It combines adjusted draws with draws that are published as sampled, so its interval is rough."
        return [doubt] if adjusted.any() and not adjusted.all() else []
    if any("draws" not in fit.details for fit in fits):
        raise InputError("this run is from before draws were joint across fits. Run the study again.")
    apart = [fit_place(fit.analysis, fit.subgroup) for fit in fits if fit.details["draws"] == "independent"]
    if not apart and adjusted.all():
        return []
    return [
        f"The draws of {listing(apart, 2) or 'some of its estimates'} are not joint with the others, so it takes them "
        "as independent. Its interval is wrong if they share rows or PSUs."
    ]


def contrasts_of(asked: Mapping[str, Contrast], fits: Sequence[Published], level: float) -> dict[str | None, Contrasts]:
    """By subgroup. One whose estimates are missing in some subgroup has a null row there."""
    offers, found = offered(fits), {}
    for name, contrast in asked.items():
        with naming(name):
            for subgroup, sums in look_up(contrast, offers).items():
                own = found.setdefault(subgroup, Contrasts())
                row = {"analysis": CONTRASTS, "subgroup": subgroup, "parameter": name, "level": level}
                row |= {"kind": "contrast", "adjusted": False}
                if sums is None:
                    draws = unadjusted = np.full(next(fit for fit in fits if fit.places).draws[0].shape[:2], np.nan)
                    doubts = ["One of its estimates is missing here, so it has no value."]
                else:
                    one = evaluated([(contrast, sums)])
                    columns, doubts = _summary(one, level)
                    draws, unadjusted, row = one.draws[..., 0], one.unadjusted[..., 0], row | columns
                    own.joint &= all(fit.details.get("draws") == "joint" for parts in sums.values() for fit, _ in parts)
                own.rows.append(row)
                own.draws.append(draws)
                own.unadjusted.append(unadjusted)
                own.warnings += [f"Contrast '{name}': {text}" for text in doubts]
    return found


def _summary(one: Evaluated, level: float) -> tuple[dict[str, Any], list[str]]:
    parts, doubts = one.parts, list(one.warnings)
    sizes = parts.drop_duplicates(["analysis", "subgroup"])
    each = [own["n"].max() if own["subgroup"].hasnans else own["n"].sum() for _, own in sizes.groupby("analysis")]
    columns: dict[str, Any] = {"mean": one.means[0], "df": parts["df"].min(), "n": max(each)}
    columns |= {"adjusted": bool(parts["adjusted"].all()), "rhat": parts["rhat"].max()}
    columns |= {name: parts[name].min() for name in ("ess_bulk", "ess_tail")}
    if flagged := parts.loc[parts["unreliable"].notna(), "parameter"].unique().tolist():
        doubts.append(f"It rests on {listing(flagged)}, which is flagged as unreliable.")
    if np.isnan(parts["lower"].to_numpy(dtype=float)).any():  # the design has no degrees of freedom
        return columns, doubts
    draws = one.draws[np.isfinite(one.draws)]
    if (undefined := 1 - draws.size / one.draws.size) > _FEW_UNDEFINED or np.isnan(one.means[0]):
        why = f"It is undefined on {undefined:.1%} of the draws, as the log of a negative number is"
        return columns, [*doubts, f"{why}, so it has no interval."]
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2])
    columns |= {"median": median, "lower": lower, "upper": upper, "sd": draws.std(ddof=1)}
    columns["p_above_zero"] = (draws > 0).mean()
    as_sampled = one.unadjusted[np.isfinite(one.unadjusted)]
    spread = columns["sd_unadjusted"] = as_sampled.std(ddof=1) if as_sampled.size > 1 else np.nan
    if not parts["se"].hasnans:
        columns["se"] = se = float(np.linalg.norm(one.root))
        columns["deff"] = (se / spread) ** 2 if spread > 0 else np.nan
    return columns, doubts
