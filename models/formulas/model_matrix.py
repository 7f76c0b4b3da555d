"""Model matrices from checked terms, with the faults that formulaic lets pass turned into errors."""

import ast
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError, FormulaicWarning
from formulaic.materializers import NAAction
from formulaic.parser.types import Factor, Term
from formulaic.transforms.contrasts import TreatmentContrasts

from ...errors import InputError, label, listing
from .aliasing import Aliased, blockwise_root, find_aliased
from .expressions import NAMESPACE, Expression, column_of, explained
from .limits import MOST_LEVELS, check_cells
from .parsing import Formula, Terms
from .restricted_splines import WEIGHTS

INTERCEPT = "Intercept"
_LITERAL = Factor.EvalMethod.LITERAL


def typed(frame: pd.DataFrame, formulas: Sequence[Formula]) -> pd.DataFrame:
    """Give every column one of two types: float, or categorical with only the levels that occur.

    An ordered column that a formula compares keeps all its levels, since the comparison may name any of them.
    """
    compared = {name for formula in formulas for e in formula.expressions for name in e.compared}
    numeric = {name: e.text for formula in formulas for e in formula.expressions for name in e.numeric}
    columns: dict[str, pd.Series] = {}
    for name in frame.columns:
        column = column_of(frame, name)
        if column.dtype == object:  # database drivers give exact numbers as Decimal
            column = column.astype(float) if pd.api.types.infer_dtype(column) == "decimal" else column.convert_dtypes()
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column if column.cat.ordered and name in compared else column.cat.remove_unused_categories()
        elif column.dtype == float:
            pass
        elif column.dtype.kind in "biuf" or pd.api.types.is_numeric_dtype(column):
            column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=frame.index, name=name)
        elif column.dtype.kind in "Mm":
            raise InputError(f"'{name}' holds dates or times. Turn it into a number or a category in `derive`.")
        else:
            column = column.map(label, na_action="ignore") if column.dtype == object else column
            column = column.astype("category")
        if name in numeric and column.dtype != float:
            raise InputError(f"'{numeric[name]}' needs numbers, but '{name}' {describe_text(column)}")
        columns[name] = column
    return pd.DataFrame(columns, index=frame.index, copy=False)


def describe_text(column: pd.Series) -> str:
    """Finish a sentence about a column that should hold numbers."""
    levels = pd.Series(column.cat.categories)
    words = levels.loc[pd.isna(pd.to_numeric(levels, errors="coerce"))]
    return (
        f"holds text, such as '{(words if len(words) else levels).iloc[0]}'. List codes for 'no answer' under "
        "`data.missing`, or convert the column in `derive`."
    )


def numeric_values(expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    """Evaluate an expression that must give a finite number on every row."""
    column = expression.evaluate(frame)
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise InputError(f"'{expression.name}' must hold numbers, but {describe_text(column)}")
    values = column.to_numpy(dtype=float)
    require_finite(values[:, None], [expression.name])
    return values


def require_finite(matrix: np.ndarray, names: Sequence[str]) -> None:
    with np.errstate(all="ignore"):
        if np.isfinite(matrix.sum()):
            return
    bad = (~np.isfinite(matrix)).sum(axis=0)
    if bad.any():
        first = int(np.argmax(bad > 0))
        raise InputError(
            f"'{names[first]}' is infinite or undefined on {bad[first]:,} rows, as the log of zero or of a negative "
            "number is. Leave those rows out with `domain`, or change the transform."
        )


@dataclass(frozen=True)
class TermColumns:
    """A term of the formula, and where its columns are. The intercept has no factors."""

    factors: list[Expression]
    codes: list[str]  # what formulaic calls each
    columns: range

    @property
    def name(self) -> str:
        return ":".join(factor.text for factor in self.factors) or INTERCEPT

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for factor in self.factors for column in factor.columns))


@dataclass(frozen=True)
class ModelMatrix:
    names: list[str]
    values: np.ndarray  # (rows, columns)
    variables: dict[str, tuple[str, ...]]  # column of the matrix -> columns of the data
    spec: ModelSpec
    factors: dict[str, Expression]  # by what formulaic evaluates for each
    aliased: Aliased | None = None  # columns of `spec` that were left out

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The same columns for other rows, with the levels and centring of the original ones."""
        for code, factor in self.factors.items():
            if levels := self.levels(code):  # formulaic would take any other value for the base level
                values = (factor.arguments()[0][0] if factor.function == "C" else factor).evaluate(frame)
                if len(unknown := values.loc[~values.isin(levels)]):
                    raise InputError(
                        f"'{factor.text}' has no level {label(unknown.iloc[0])} on the rows analysed. Its levels are "
                        f"{listing(map(label, levels), 12)}."
                    )
        values = _materialise(self.spec, frame)[0]
        values = values if self.aliased is None else values[:, self.aliased.kept]
        require_finite(values, self.names)
        return values

    def levels(self, code: str) -> list[Any]:
        """The levels of a categorical factor. A numeric factor has none."""
        return list(self.spec.encoder_state[code][1].get("categories", ())) if code in self.spec.encoder_state else []

    def base(self, code: str) -> Any:
        """The level that a factor's coefficients compare with; None unless it has treatment coding."""
        coding = getattr(self.spec.encoder_state[code][1].get("contrasts"), "contrasts", None)
        if not isinstance(coding, TreatmentContrasts):
            return None
        return next((level for level in self.levels(code) if level == coding.base), self.levels(code)[0])

    def estimable(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows' predictions do not depend on the columns that were left out."""
        if self.aliased is None:
            return np.ones(len(frame), dtype=bool)
        return self.aliased.estimable(_materialise(self.spec, frame)[0])

    @cached_property
    def terms(self) -> list[TermColumns]:
        found, start = [], 0
        for term, indices in self.spec.term_indices.items():
            count = len(indices) if self.aliased is None else int(self.aliased.kept[indices].sum())
            codes = [factor.expr for factor in term.factors if factor.expr in self.factors]
            found.append(TermColumns([self.factors[code] for code in codes], codes, range(start, start + count)))
            start += count
        return found

    def without_aliased(self, column: str | None = None) -> "ModelMatrix":
        """Leave out, as R does, the columns of interactions, and of `column`, that those before them determine."""
        each = (term for term in self.terms for _ in term.columns)
        crossed = np.array([len(term.factors) > 1 or column in term.variables for term in each], dtype=bool)
        if not crossed.any() or (aliased := find_aliased(self.values, self.names, crossed)) is None:
            return self
        return self._without(aliased)

    def without_term_of(self, column: str) -> "ModelMatrix":
        """Leave out the main effect of this column, because a Cox model's strata take its place."""
        kept = np.array([term.variables != (column,) for term in self.terms for _ in term.columns])
        lost = list(compress(self.names, ~kept))
        return self._without(Aliased(lost, kept, np.zeros((kept.sum(), len(lost))), np.ones(len(lost))))

    def _without(self, aliased: Aliased) -> "ModelMatrix":
        names = list(compress(self.names, aliased.kept))
        variables = {name: self.variables[name] for name in names}
        return replace(self, names=names, values=self.values[:, aliased.kept], variables=variables, aliased=aliased)


def model_matrix(terms: Terms, frame: pd.DataFrame, weights: np.ndarray | None = None) -> ModelMatrix:
    """`frame` comes from `typed` and has no missing values. `weights` place the knots of `rcs`."""
    levels = {name: count for name, factor in terms.factors.items() if (count := _levels(factor, frame))}
    check_cells(len(frame), terms.width(levels))
    formula, factors = evaluated(terms)
    # An ordered column that is compared keeps the levels that do not occur, and they must get no columns.
    occurring: dict[str, Any] = {
        code: (Factor.Kind.CATEGORICAL, {"categories": list(frame[name].cat.remove_unused_categories().cat.categories)})
        for code, factor in factors.items()
        if (name := bare_column(factor)) and getattr(frame[name].dtype, "ordered", False)
    }
    spec = ModelSpec(formula=formula, output="numpy", na_action=NAAction.IGNORE, encoder_state=occurring)
    with warnings.catch_warnings():  # not in `at`, which fits call from several threads
        warnings.simplefilter("error", FormulaicWarning)  # such as rows that `levels=` would silently zero
        matrix = materialised(spec, factors, frame, weights)
    require_finite(matrix.values, matrix.names)
    return matrix


def evaluated(terms: Terms) -> tuple[SimpleFormula, dict[str, Expression]]:
    """The terms as formulaic is to evaluate them, and the factor behind each piece of code."""
    intercept = any(not term.degree for term in terms.formula)
    codes = {}
    for name, factor in terms.factors.items():
        codes[name] = name if factor.code == factor.text else factor.code
        if intercept and factor.function == "cr" and "constraints" not in factor.arguments()[1]:
            codes[name] = f"{codes[name][:-1]}, constraints='center')"  # or its columns would sum to the intercept's

    def coded(factor: Factor) -> Factor:
        code = codes.get(factor.expr, factor.expr)
        return factor if code == factor.expr else Factor(code, eval_method=Factor.EvalMethod.PYTHON)

    formula: Any = SimpleFormula([Term(map(coded, term.factors)) for term in terms.formula], _ordering="none")
    return formula, {code: terms.factors[name] for name, code in codes.items()}


def materialised(
    spec: ModelSpec, factors: dict[str, Expression], frame: pd.DataFrame, weights: np.ndarray | None = None
) -> ModelMatrix:
    used = dict.fromkeys(column for factor in factors.values() for column in factor.columns)
    values, spec = _materialise(
        spec, pd.DataFrame({name: frame[name] for name in used}, frame.index, copy=False), weights
    )
    matrix = ModelMatrix([], values, {}, spec, factors)
    for term in matrix.terms:
        for name in spec.column_names[term.columns.start : term.columns.stop]:
            for code, factor in zip(term.codes, term.factors, strict=True):
                name = name.replace(code, factor.text)
            matrix.names.append(re.sub(r"(\[(?:[TS]\.)?-?\d+)\.0\]", r"\1]", name))
            matrix.variables[matrix.names[-1]] = term.variables
    return matrix


def bare_column(factor: Expression) -> str | None:
    """The column that a factor shows as it is, as `x`, `I(x)` and `C(x)` do."""
    while factor.function in ("C", "I") and factor.arguments()[0]:
        factor = factor.arguments()[0][0]
    return factor.columns[0] if isinstance(factor.tree, ast.Name) else None


def _levels(factor: Expression, frame: pd.DataFrame) -> int:
    """How many levels a categorical factor has; 0 for a numeric one."""
    if factor.function == "C" and factor.arguments()[0]:
        column = factor.arguments()[0][0].evaluate(frame)
        if column.dtype == float:  # formulaic would put undefined rows in the base level
            require_finite(column.to_numpy()[:, None], [factor.text])
    elif (name := bare_column(factor)) and frame[name].dtype != float:
        column = column_of(frame, name)
        numbers = pd.notna(pd.to_numeric(pd.Series(column.cat.categories), errors="coerce"))
        if np.sum(numbers) > 20 and np.mean(numbers) > 0.8:
            raise InputError(
                f"'{factor.name}' looks numeric but {describe_text(column)} "
                f"If its values are categories, write C({factor.name})."
            )
    else:
        return 0
    count = int(column.nunique())
    if count == 1:
        raise InputError(
            f"'{factor.text}' has only the level {label(column.iloc[0])} on the rows analysed. "
            "Remove the term, or widen the domain."
        )
    if count > MOST_LEVELS:
        raise InputError(f"'{factor.text}' has {count:,} levels. Merge some, or fit it as a group term, (1 | g).")
    return max(count, factor.width)


def _materialise(
    spec: ModelSpec, frame: pd.DataFrame, weights: np.ndarray | None = None
) -> tuple[np.ndarray, ModelSpec]:
    if not len(spec.formula):
        return np.empty((len(frame), 0)), spec.update(structure=[])
    products = tuple(tuple(f.expr for f in term.factors if f.eval_method is not _LITERAL) for term in spec.formula)
    if all(name in frame and frame[name].dtype == float for term in products for name in term) and not any(
        factor.eval_method is Factor.EvalMethod.PYTHON for term in spec.formula for factor in term.factors
    ):
        values = np.ones((len(frame), len(products)), order="F")
        for column, term in zip(values.T, products, strict=True):
            for name in term:
                column *= frame[name].to_numpy()
        return values, _spec_of_products(products)
    return _by_formulaic(spec, frame, weights)


@lru_cache(maxsize=256)
def _spec_of_products(products: tuple[tuple[str, ...], ...]) -> ModelSpec:
    """Products of numeric columns have one layout in any data, so formulaic, which is slow to start, makes it once."""
    terms: Any = [
        Term(
            [Factor(name, eval_method=Factor.EvalMethod.LOOKUP) for name in term] or [Factor("1", eval_method=_LITERAL)]
        )
        for term in products
    ]
    formula: Any = SimpleFormula(terms, _ordering="none")
    spec = ModelSpec(formula=formula, output="numpy", na_action=NAAction.IGNORE)
    return _by_formulaic(spec, pd.DataFrame({name: [1.0] for term in products for name in term}, [0]), None)[1]


def _by_formulaic(spec: ModelSpec, frame: pd.DataFrame, weights: np.ndarray | None) -> tuple[np.ndarray, ModelSpec]:
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(frame, context=NAMESPACE | {WEIGHTS: weights})
        assert isinstance(matrix.model_spec, ModelSpec)
        return np.asarray(matrix, dtype=float), matrix.model_spec
    except (FormulaicError, FormulaicWarning, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"the formula cannot be applied to the data: {explained(error)}") from None


def full_rank_root(values: np.ndarray, weights: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return R with R'R the weighted mean of xx', or name the columns that are collinear."""
    if len(values) < len(names):
        raise InputError(
            f"the model has {len(names)} coefficients but only {len(values)} distinct rows, so the terms "
            f"{listing(names)} are collinear. Remove terms, or widen the domain."
        )
    root = blockwise_root(values, np.abs(weights) / np.abs(weights).sum())
    norms = np.linalg.norm(root, axis=0)
    redundant = np.abs(np.diag(root)) <= 1e-10 * norms
    if redundant.any():
        j = int(np.argmax(redundant))
        parts = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) * norms[:j]
        partners = [name for name, part in zip(names, parts, strict=False) if part > 1e-6 * norms[j]]
        if partners in ([], [INTERCEPT]):
            raise InputError(
                f"'{names[j]}' is constant on the rows analysed, so it is collinear with the {INTERCEPT}. "
                "Remove the term, merge levels, or widen the domain."
            )
        raise InputError(
            f"'{names[j]}' is collinear with {listing(partners, 12)}: it is a linear combination of them on the "
            "rows analysed. Remove one of these terms."
        )
    return root
