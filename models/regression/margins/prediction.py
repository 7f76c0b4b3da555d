"""Predictions for new rows, from a published fit's recipe and draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError, fit_place, label, listing, suggestion
from ....findings import Finding, warning
from ....study.codes import respelt
from ...contrasts.published import Published, covariance_root, together
from ...families import FAMILIES
from ...formulas.expressions import parse_expression
from ...formulas.parsing import parse_formula
from ..own.family import restored_family
from ..predictors.means import over_groups
from ..predictors.predictor import Columns, Predictor
from ..predictors.recipe import restored_matrix, restored_spline

SCALES = ("response", "link")
_BATCH_CELLS = 2_000_000
_STEP = 1e-4  # of a numerical derivative, in standard errors


def predict(
    fits: Sequence[Published], rows: pd.DataFrame, scale: str, level: float, model: Any = None
) -> tuple[pd.DataFrame, list[Finding]]:
    """Predict for new rows from `fits`, which are one analysis's subgroups.

    Rows that name their subgroup get its fit, and other rows get every fit.

    `model` is the user's own, where one was fitted.
    """
    if scale not in SCALES:
        raise InputError(f"scale must be {' or '.join(SCALES)}, not '{scale}'.")
    if not (fits := [fit for fit in fits if fit.places]) or not all("model" in fit.details for fit in fits):
        pooled = any("imputations" in fit.details for fit in fits)
        raise InputError(
            "its levels, knots or centring differ between the imputations. Give them in the formula, as in "
            "rcs(x, knots=[1, 5, 9])."
            if pooled
            else "it needs a regression, or a model of your own that states its `mean`, fitted by the "
            "pseudo-posterior, unweighted or fully-bayes method in a version of svybayes that has `predict`."
        )
    by = {name: _spelled(name, rows) for name in fits[0].levels}
    own = bool(by) and all(by.values())
    labels = {name: rows[column].map(label).to_numpy() for name, column in by.items() if own}
    tables, warnings, placed = [], [], np.zeros(len(rows), dtype=bool)
    for fit in fits:
        chosen = np.all([np.ones(len(rows), bool), *(labels[n] == v for n, v in fit.levels.items() if own)], 0)
        if chosen.any() or not len(rows):
            try:
                table, doubts = _predicted(fit, rows.loc[chosen].set_axis(np.flatnonzero(chosen)), scale, level, model)
            except InputError as error:
                raise InputError(f"{fit_place(fit.analysis, fit.subgroup)}: {error}") from None
            tables.append(table.assign(subgroup=fit.subgroup))
            warnings, placed = warnings + doubts, placed | chosen
    if not placed.all():
        first = ", ".join(f"{name}={values[~placed][0]}" for name, values in labels.items())
        raise InputError(f"there is no fit for {first}. The subgroups are {listing(fit.subgroup for fit in fits)}.")
    table = pd.concat(tables).sort_index(kind="stable")
    shown = ["subgroup"] if by else []
    if any(table["outcome"]):
        shown.append("outcome")
    shown += ["mean", "se", "lower", "upper"]
    return table.loc[:, shown].set_axis(rows.index.take(table.index.to_numpy())), list(dict.fromkeys(warnings))


def _spelled(name: str, rows: pd.DataFrame) -> str | None:
    found = [column for column in rows.columns if str(column).casefold() == name.casefold()]
    return name if name in found else found[0] if len(found) == 1 else None


def _typed(rows: pd.DataFrame, stored: Mapping[str, Any]) -> tuple[pd.DataFrame, list[Finding]]:
    """The columns as the fit had them, on the rows that have them all."""
    columns, doubts = {}, []
    for name, about in stored.items():
        if (spelling := _spelled(name, rows)) is None:
            hint = suggestion(name, map(str, rows.columns)) or " A column made under `derive` must be given too."
            raise InputError(f"the new rows have no column '{name}'.{hint}")
        given = rows.loc[:, spelling]
        if "levels" in about:
            known = [label(level) for level in about["levels"]]
            codes = pd.Index(known).get_indexer(pd.Index(respelt(map(label, given.astype(object)), known)))
            column = pd.Series(
                pd.Categorical.from_codes(np.where(given.isna(), -1, codes), about["levels"], about["ordered"]),
                rows.index,
            )
            remedy = f"Its levels are {listing(map(label, about['levels']), 12)}."
        else:
            column = pd.Series(pd.to_numeric(given.astype(object), errors="coerce"), dtype=float)
            remedy = "It takes numbers."
            low, high = about["range"]
            if ((column < low) | (column > high)).any():
                doubts.append(warning("extrapolated", name, low=low, high=high))
        if (unknown := column.isna() & given.notna()).any():
            raise InputError(f"'{name}' is '{label(given[unknown].iloc[0])}' on a new row. {remedy}")
        columns[name] = column
    frame = pd.DataFrame(columns, index=rows.index)
    return frame.dropna(), doubts


def _predicted(
    fit: Published, rows: pd.DataFrame, scale: str, level: float, model: Any
) -> tuple[pd.DataFrame, list[Finding]]:
    recipe = fit.details["model"]
    formula, own = parse_formula(recipe["formula"]), recipe.get("own")
    family = own and restored_family(recipe["link"], own, model, needs_mean=scale != "link")
    family = family or FAMILIES[recipe["family"]](recipe["link"])
    splines = [restored_spline(*both) for both in zip(formula.splines, recipe["splines"], strict=True)]
    offsets = tuple(parse_expression(text) for text in recipe["offsets"])
    predictor = Predictor(
        restored_matrix(formula.fixed, recipe["fixed"]), int(not family.intercept), splines, [], offsets
    )
    groups = [
        (restored_matrix(t.terms, own), own["name"]) for t, own in zip(formula.groups, recipe["groups"], strict=True)
    ]
    on_link = scale == "link" or family.survival
    if not on_link and (not recipe["means"] or (groups and len(recipe["predictors"]) > 1)):
        raise InputError("this model has no mean of the response. Use scale='link'.")
    groups = [] if on_link else groups
    used = {
        name
        for part in (*predictor.expressions, *(f for m, _ in groups for f in m.factors.values()))
        for name in part.columns
    }
    frame, doubts = _typed(rows, {name: about for name, about in recipe["columns"].items() if name in used})

    coefficients = [*predictor.names, *(name for s in splines for name in s.names[s.free.shape[1] :])]
    names = [prefix + name for prefix in recipe["predictors"] for name in coefficients]
    names += [*recipe["auxiliary"], *(n for n in fit.places if groups and n.startswith(("sd(", "cor(")))]
    names = [recipe.get("published", {}).get(name, name) for name in names]
    if lost := [name for name in names if name not in fit.places]:
        raise InputError(f"{listing(lost)} has no estimate.")
    place = {name: j for j, name in enumerate(names)}
    parts = fit.estimates.iloc[[fit.places[name] for name in names]]
    draws = fit.draws[..., [fit.places[name] for name in names]].reshape(-1, len(names))
    centre, root = parts["mean"].to_numpy(dtype=float), covariance_root(together([(fit, name) for name in names]))
    if parts["lower"].hasnans:  # the design has no degrees of freedom
        root = root * np.nan

    def function(columns: Columns, grouped: list[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        x = np.hstack([columns.fixed - (recipe["centre"] or 0), *columns.shrunk])

        def of(values: np.ndarray) -> np.ndarray:
            """The predictions, (any, outcomes, rows), at some values of the parameters, (any, parameters)."""
            own = np.split(values[:, : len(recipe["predictors"]) * x.shape[1]], len(recipe["predictors"]), axis=1)
            eta = np.stack([part @ x.T for part in own]) + columns.offset
            if on_link:
                return np.swapaxes(np.exp(eta) if scale == "response" else eta, 0, 1)
            auxiliary = values.T[[place[name] for name in recipe["auxiliary"]], :, None]
            each = (
                _group_variance(values, place, name, m.names, z) for (m, name), z in zip(groups, grouped, strict=True)
            )
            return np.swapaxes(over_groups(family, eta, auxiliary, np.sum(list(each), 0) if groups else None), 0, 1)

        return of

    outcomes = [prefix[:-1] for prefix in recipe["predictors" if on_link else "means"]]
    found = np.full((len(rows), len(outcomes), 4), np.nan)
    if len(frame):
        columns, grouped = predictor.columns(frame), [matrix.at(frame) for matrix, _ in groups]
        known = np.flatnonzero(predictor.matrix.estimable(frame))
        if len(known) < len(frame):
            doubts.append(warning("prediction-in-empty-cell"))
        for batch in np.array_split(known, len(known) * len(draws) * len(outcomes) // _BATCH_CELLS + 1):
            of = function(columns.take(batch), [z[batch] for z in grouped])
            with np.errstate(all="ignore"):
                se = np.linalg.norm(of(centre + _STEP * root) - of(centre - _STEP * root), axis=0) / (2 * _STEP)
                ends = np.quantile(of(draws), [(1 - level) / 2, (1 + level) / 2], axis=0)
                found[rows.index.get_indexer(frame.index[batch])] = np.stack([of(centre[None])[0], se, *ends]).T
    if family.overshoots and not on_link:
        if (np.abs(found[..., 0] - 0.5) > 0.5).any():
            doubts.append(warning("prediction-clipped", link=family.link))
        found[..., [0, 2, 3]] = np.clip(found[..., [0, 2, 3]], 0, 1)
    table = pd.DataFrame(found.reshape(-1, 4), rows.index.repeat(len(outcomes)), ["mean", "se", "lower", "upper"])
    return table.assign(outcome=outcomes * len(rows)), doubts


def _group_variance(
    values: np.ndarray, place: Mapping[str, int], group: str, effects: Sequence[str], z: np.ndarray
) -> np.ndarray:
    """The variance of a new group's part in each row's linear predictor, (any, rows)."""
    scaled = [values[:, [place[f"sd({group}:{name})"]]] * column for name, column in zip(effects, z.T, strict=True)]
    total = np.sum(np.square(scaled), axis=0)
    for i, later in enumerate(effects):
        for j, earlier in enumerate(effects[:i]):
            if (name := f"cor({group}:{earlier},{later})") in place:
                total += 2 * values[:, [place[name]]] * scaled[i] * scaled[j]
    return np.maximum(total, 0)
