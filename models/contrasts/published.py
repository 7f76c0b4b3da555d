"""A finished fit as it was published, whether it is in memory or in a run's files."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, label
from ...results import CELLS, FitResult, dimension, subgroup_name
from ..estimates.draws import bounded_draws
from ..estimates.estimate import Drawing, Draws, Estimate
from ..estimates.influence import Influence
from ..estimates.keys import Key
from ..estimates.rubin import pooled_root
from ..estimates.storage import Imputations, with_published

_FEW_DF = 5  # with fewer, a handful of draws would decide a correlation


def levels_of(subgroup: str | None) -> dict[str, str]:
    """Read a subgroup that is written as 'sex=1, race=2'.

    Contrasts write it so, as do the stored runs that lack `levels`.
    """
    parts = re.split(r",\s*(?=[^,=]+=)", subgroup) if subgroup else []
    return {name.strip(): level for name, _, level in (part.partition("=") for part in parts)}


@dataclass(frozen=True, eq=False)
class Published:
    """A finished fit.

    `load` gives its published draws, its unadjusted draws and its estimates in each imputation. The draws are (chains,
    draws, rows of `estimates`).
    """

    analysis: str
    subgroup: str | None
    levels: Mapping[str, str]
    estimates: pd.DataFrame
    details: Mapping[str, Any]
    load: Callable[[], tuple[np.ndarray, np.ndarray, Imputations]]

    @classmethod
    def all_of(cls, results: Iterable[FitResult]) -> list["Published"]:
        found = []
        for one in results:
            found += (
                cls.of_book(one.estimates, one.tables[CELLS], one.details, one.fit_cell)
                if one.fit_cell
                else [cls.of(one)]
            )
        return found

    @classmethod
    def of_book(
        cls,
        estimates: pd.DataFrame,
        cells: pd.DataFrame,
        details: Mapping[str, Any],
        fit: Callable[[str | None], FitResult],
    ) -> list["Published"]:
        """Make a fit for each cell of a book. A cell's rows are adjacent in both tables, and `fit` makes its draws."""

        def load(name: str | None, parameters: pd.Series) -> tuple[np.ndarray, np.ndarray, Imputations]:
            own = fit(name)
            places = pd.Index(own.estimates["parameter"]).get_indexer(pd.Index(parameters))
            return own.draws[..., places], own.draws_unadjusted[..., places], own.parts

        starts, found = np.flatnonzero(~cells["subgroup"].duplicated()), []
        for start, end, row in zip(
            starts, [*starts[1:], len(cells)], cells.iloc[starts].to_dict("records"), strict=True
        ):
            levels = {name: label(row[dimension(name)]) for name in details["book"]["by"]}
            levels |= {row["breakdown"]: row["level"]} if pd.notna(row["breakdown"]) else {}
            own, name = estimates.iloc[start:end], subgroup_name(levels)
            found.append(cls(row["analysis"], name, levels, own, details, partial(load, name, own["parameter"])))
        return found

    @property
    def breakdowns(self) -> list[str]:
        return self.details.get("book", {}).get("breakdowns", [])

    @classmethod
    def of(cls, result: FitResult) -> "Published":
        contents = result.draws, result.draws_unadjusted, result.parts
        return cls(result.analysis, result.subgroup, result.levels, result.estimates, result.details, lambda: contents)

    @cached_property
    def _contents(self) -> tuple[np.ndarray, np.ndarray, Imputations]:
        return self.load()

    @property
    def draws(self) -> np.ndarray:
        return self._contents[0]

    @cached_property
    def places(self) -> dict[str, int]:
        """The row of each parameter that has an estimate."""
        known = self.estimates["mean"].notna().tolist()
        return {name: j for j, name in enumerate(self.estimates["parameter"]) if known[j]}

    def estimate(self, name: str) -> list[Estimate]:
        """One parameter's estimate in each imputation. A run that stored no influences has only its pooled draws."""
        draws, unadjusted, imputations = self._contents
        j = self.places[name]
        if imputations:
            each = [next(one[[one.names.index(name)]] for one in own if name in one.names) for own in imputations]
            if len(each) == 1 or pd.notna(self.estimates["imputations"].iloc[j]):
                return each
            # A contrast of observed values is stored beside those of imputed ones, and as often.
            return with_published(each[:1], draws[..., [j]], unadjusted[..., [j]], [each[0].draws is not None])
        row, own = self.estimates.iloc[[j]], draws[..., [j]]
        value, se, df, n = (row[column].to_numpy(dtype=float, na_value=np.nan) for column in ("mean", "se", "df", "n"))
        keys, drawing = (Key(name, row["kind"].iloc[0]),), Drawing(draws.shape[0], draws.shape[1], 0, 0, True)
        versions, adjusted = Draws(unadjusted[..., [j]], own, own), bool(row["adjusted"].iloc[0])
        return [Estimate(keys, value, se, df, n, drawing, draws=versions, adjusted=adjusted)]


def together(wanted: Sequence[tuple[Published, str]]) -> list[list[Estimate]]:
    """Some parameters of any fits, in each imputation, with influences that say how they all go together.

    Where one has no influence, as with an area's posterior, their covariance is read from their joint draws.
    """
    each = [fit.estimate(name) for fit, name in wanted]
    if len({own[0].drawing[:2] for own in each}) > 1:
        raise InputError("its estimates have different numbers of draws, so they cannot be matched.")
    found = [[own[k % len(own)] for own in each] for k in range(max(map(len, each)))]
    heights = {len(one.influence.shared) if one.influence else None for own in each for one in own}
    if len(heights - {0}) <= 1 and None not in heights:
        return found
    # A stored imputation has only the draws that pooling takes from it.
    return [_by_draws(estimates, slice(k, None, len(found))) for k, estimates in enumerate(found)]


def _by_draws(estimates: Sequence[Estimate], taken: slice) -> list[Estimate]:
    versions = [bounded_draws(one) for one in estimates]
    draws = np.column_stack([own.widened.ravel()[taken] for own in versions])
    se = np.concatenate([one.se for one in estimates])
    root = error_root(np.where(np.isnan(se), draws.std(axis=0, ddof=1), se), min(one.df[0] for one in estimates), draws)
    influence = Influence.independent(root)
    return [
        replace(one, influence=influence[[j]], draws=own, unadjusted=None, reach=None, columns={})
        for j, (one, own) in enumerate(zip(estimates, versions, strict=True))
    ]


def covariance_root(imputations: Sequence[Sequence[Estimate]]) -> np.ndarray:
    """A root of the covariance of some estimates, pooled over the imputations.

    The estimates are as `together` gives them, or are functions of those.
    """
    values = np.array([np.concatenate([one.value for one in own]) for own in imputations])
    roots = [Influence.joined([one.influence for one in own if one.influence]).root() for own in imputations]
    return pooled_root(values, roots)


def error_root(scale: np.ndarray, df: float, draws: np.ndarray) -> np.ndarray:
    """R with R'R the covariance before any widening: the correlations of `draws`, (count, any), at that `scale`."""
    if not (np.isfinite(draws).all() and np.isfinite(scale).all()):
        return np.full((1, len(scale)), np.nan)
    centred = draws - np.median(draws, axis=0)
    centred = weighted = centred / np.maximum(np.abs(centred).mean(axis=0), 1e-300)
    if 0 < df < _FEW_DF:
        for _ in range(10):  # towards a t's own estimate of its shape
            precision = np.linalg.pinv(weighted.T @ weighted / len(draws), hermitian=True)
            distances = ((centred @ precision) * centred).sum(axis=1, keepdims=True)
            weighted = centred * np.sqrt((df + len(scale)) / (df + distances))
    root = np.linalg.qr(weighted - weighted.mean(axis=0), mode="r")
    return root * (scale / np.maximum(np.linalg.norm(root, axis=0), 1e-300))
