"""A population table as the unit-level model sees it: each row's linear predictor, as a sparse matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...errors import InputError, listing
from ...findings import Finding, warning
from ...study.codes import respelt
from ..formulas.parsing import Formula
from ..mixed.effects.conditional import effect_matrix
from ..mixed.effects.group_effects import fixed_columns
from ..numerics.grouped import parents, within
from ..regression.effects.hierarchical import EffectTerm
from ..regression.predictors.predictor import Columns
from ..regression.problem import Regression
from .population import Population, column_of, labelled, positions

_CHUNK = 50_000


@dataclass(frozen=True)
class Cells:
    """Cells of a population, with the matrix that gives their linear predictors.

    `matrix` multiplies the values, then 1 for the offset, then the effects of each term in `Placement.present`.
    """

    matrix: sparse.csr_array
    area: np.ndarray
    counts: np.ndarray

    def merged(self, groups: np.ndarray) -> "Cells":
        """One cell for each group, at its mean predictor."""
        counts = np.bincount(groups, self.counts)
        means = sparse.csr_array((self.counts / counts[groups], (groups, np.arange(len(groups)))))
        return Cells(sparse.csr_array(means @ self.matrix), parents(groups, self.area), counts)


@dataclass(frozen=True)
class Placement:
    """How the group terms reach the population."""

    present: list[EffectTerm]  # those whose groupings the table has
    unseen: list[int]  # for each, the groups that only the population has; their effects follow the sampled ones'
    absent: list[EffectTerm]  # averaged over
    warnings: list[Finding]


def population_cells(
    regression: Regression, formula: Formula, population: Population, area: np.ndarray, by: str, linear: bool
) -> tuple[Cells, Cells, Placement]:
    """The population's cells, and the sample's rows in the same form. `area` is that of each analysed row."""
    predictor, frame = regression.model.predictor, regression.frame
    terms = [term for term in regression.terms if term.kind == "group-effect"]
    present = [term for term in terms if all(map(population.has, formula.groups[term.source].grouping))]
    expressions = [*formula.fixed.factors.values(), *(s.x for s in formula.splines), *predictor.offsets]
    expressions += [factor for term in terms for factor in formula.groups[term.source].terms.factors.values()]
    names = list(dict.fromkeys(name for expression in expressions for name in expression.columns))
    table = population.covariates(names, formula)
    factors = {name for e in expressions if e.function == "C" for name in e.columns if name not in e.numeric}
    for name in names:
        if isinstance(frame[name].dtype, pd.CategoricalDtype) or name in factors:
            table[name] = _with_levels(table.loc[:, name], frame.loc[:, name])
        elif isinstance(table[name].dtype, pd.CategoricalDtype):
            raise InputError(f"areas.population: '{name}' holds text, but numbers in the data. Code it alike in both.")
    if population.row_an_area:
        _check_means(regression, formula, names, area, linear)

    codes, counts, warnings = [], [], []
    for term in present:
        grouping, columns = predictor.groups[term.source].grouping, formula.groups[term.source].grouping
        labels, own = _groups(population, columns)
        labels = respelt(labels, grouping.labels)
        positions(grouping.labels, labels, f"the data have groups of {grouping.name} that the population table lacks")
        new = sorted(set(labels) - set(grouping.labels))
        codes.append(pd.Index([*grouping.labels, *new]).get_indexer(pd.Index(labels))[own])
        counts.append(len(grouping.labels) + len(new))
        if new and by not in columns and not _geographic(own, population.area):
            warnings.append(warning("unsampled-levels", new, grouping=grouping.name))

    def matrix(columns: Columns, groups: list[Any]) -> sparse.csr_array:
        x, used = fixed_columns(regression, columns)
        place = sparse.eye_array(max(len(regression.scalars), used.max(initial=0) + 1)).tocsr()[used]
        parts = [sparse.csr_array(x) @ place, sparse.csr_array(columns.offset[:, None])]
        if present:
            parts.append(effect_matrix([columns.grouped[term.source].T for term in present], groups, counts))
        return sparse.csr_array(sparse.hstack(parts))

    kept = np.flatnonzero(population.counts > 0)
    pieces = []
    for rows in np.array_split(kept, -(-len(kept) // _CHUNK)):
        columns = predictor.columns(table.iloc[rows].reset_index(drop=True))
        if not all(np.isfinite(part).all() for part in columns.parts()):
            raise InputError("areas.population: some rows make a term infinite or undefined, as the log of 0 is.")
        piece = Cells(matrix(columns, [own[rows] for own in codes]), population.area[rows], population.counts[rows])
        pieces.append(piece.merged(np.unique(piece.area, return_inverse=True)[1]) if linear else piece)
    cells = Cells(
        sparse.csr_array(sparse.vstack([piece.matrix for piece in pieces])),
        np.concatenate([piece.area for piece in pieces]),
        np.concatenate([piece.counts for piece in pieces]),
    )
    sampled = matrix(regression.columns, [term.block.group for term in present])[regression.merged_row]
    unseen = [count - term.block.shape[1] for count, term in zip(counts, present, strict=True)]
    absent = [term for term in terms if not any(term is other for other in present)]
    return cells, Cells(sampled, area, np.ones(len(area))), Placement(present, unseen, absent, warnings)


def _with_levels(column: pd.Series, sampled: pd.Series) -> pd.Series:
    """The population's column in the data's own type."""
    (labels, codes), (known, own) = labelled(column), labelled(sampled)
    fault = f"the population table has levels of '{column.name}' that no analysed row has"
    remedy = f"Spell them as the data do ({listing(known)}), merge them with others, or use (1 | {column.name})."
    examples = np.unique(own, return_index=True)[1]
    return sampled.iloc[examples[positions(labels, known, fault, remedy)][codes]].set_axis(column.index)


def _groups(population: Population, names: tuple[str, ...]) -> tuple[list[str], np.ndarray]:
    columns = [column_of(population.table, name, "formula") for name in names]
    if any(column.isna().any() for column in columns):
        raise InputError(f"areas.population: {listing(names)} is missing on some rows. Fill it in.")
    parts = [labelled(column) for column in columns]
    distinct, codes = np.unique(np.stack([own for _, own in parts]), axis=1, return_inverse=True)
    return [":".join(parts[j][0][code] for j, code in enumerate(line)) for line in distinct.T], codes


def _geographic(groups: np.ndarray, area: np.ndarray) -> bool:
    """Whether groups are made of areas, or lie within them."""
    return within(area, groups) or within(groups, area)


def _check_means(regression: Regression, formula: Formula, names: list[str], area: np.ndarray, linear: bool) -> None:
    """Refuse a model that cannot be averaged over a table with one row for each area.

    In such a table a covariate that varies within areas is its mean, which only a linear model can use.
    """
    frame, predictor = regression.frame, regression.model.predictor
    varying = {name for name in names if (frame.loc[:, name].groupby(area).nunique() > 1).any()}
    remedy = "Give a population table with a row for each cell or unit."
    if varying and not linear:
        raise InputError(
            f"the population table has one row an area, so it can only hold means of {listing(sorted(varying))}. A "
            f"non-linear link, or `below`, needs cells or units: the value at the mean is not the mean value. {remedy}"
        )
    matrices = [predictor.matrix, *(group.matrix for group in predictor.groups)]

    def straight(column: str, name: str) -> bool:
        return not {name, f"`{name}`", f"center({name})", f"scale({name})"}.isdisjoint(column.split(":"))

    bent = [
        column
        for matrix in matrices
        for column, used in matrix.variables.items()
        if len(own := varying.intersection(used)) > 1 or not all(straight(column, name) for name in own)
    ]
    bent += [spline.name for spline in formula.splines if varying.intersection(spline.x.columns)]
    bent += [e.name for e in predictor.offsets if varying.intersection(e.columns) and e.name not in names]
    if bent:
        raise InputError(
            f"the population table has one row an area, which cannot give the area means of {listing(bent)}. {remedy} "
            "Or make each such term a numeric column, in `derive` for the data and as its mean in the table."
        )
