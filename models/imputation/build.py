"""Build the imputation model of some analyses.

The model is a product: the covariates, each given all the others, and then the responses, each given the covariates and
the responses before it. A response's equation has the terms of every analysis of it. So a covariate is drawn from its
own equation times the responses' likelihoods (Bartlett and others 2015), and no response is counted twice.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ...findings import warning
from ..families import family_of
from ..families.risk_sets import STRATUM
from ..formulas.expressions import Expression, parse_expression
from ..formulas.model_matrix import bare_column
from ..formulas.parsing import Formula, parse_formula
from ..problem import Inputs
from ..regression.build import read_response
from .conditionals import Form
from .factors import MANY_LEVELS, Shape, shaped, spline_size
from .likelihoods import Density, Recorded
from .model import Equation, ImputationModel, Source, Term, Use
from .regression import Level
from .terms import Prior, Terms, margins, product
from .variables import FEW_VALUES, Transform, Variable

# The analyses' terms and the weights are not shrunk. Other terms are, as far as the data show that they are small.
_STATED: Prior = ("stated", None)
_MAIN: Prior = ("main effects", 1.0)
_CURVES: Prior = ("curves", 0.1)
_BY_WEIGHT: Prior = ("interactions with the weight", 0.1)
_SPREAD: Prior = ("spread", 0.2)
_MOST_NEEDED, _MOST_OPTIONAL = 400, 150  # columns, up to which an equation takes interactions with subgroups
_ROWS_FOR_A_SCALE = 5000


@dataclass
class _Response:
    """A variable that analyses explain, or a survival time with its event."""

    variables: frozenset[str]
    uses: list[Use] = field(default_factory=list)
    terms: dict[Term, Prior] = field(default_factory=dict)
    survival: bool = False


def build_model(source: Source) -> ImputationModel:
    return _Builder(source).model()


class _Builder:
    def __init__(self, source: Source) -> None:
        self.source, self.terms = source, Terms(source)
        self.imputed = frozenset(name for name, variable in source.variables.items() if len(variable.gaps))
        self.general: dict[Term, Prior] = {}  # the terms that every equation may have
        self.mains: dict[str, Term] = {}
        self.splits: list[Term] = []
        self.crowded: list[str] = []
        self._add_variables()
        self.responses = self._ordered(self._responses())

    def _add_variables(self) -> None:
        terms, weights = self.terms, []
        for name in self.source.weights:
            weights += product([terms.of_column(name, Shape("evened"))])
            own = [product([terms.of_column(name, Shape(kind))]) for kind in ("evened", "line")]
            self.general |= {product([terms.of_column(name, Shape("bends", 4))]): _CURVES} | dict.fromkeys(own, _STATED)
        for name in self.source.predictors:
            variable = self.source.variables.get(name)
            main = product([terms.of_column(name, Shape("levels" if variable and variable.categorical else "evened"))])
            self.mains[name], self.general[main] = main, self._prior(main, _MAIN)
            if variable and not variable.categorical:
                rest = Shape("levels") if len(variable.numbers) <= FEW_VALUES else Shape("bends", 4)
                self.general[product([terms.of_column(name, rest)])] = _CURVES
        narrow = [main for main in self.mains.values() if main and terms.width(main) <= MANY_LEVELS]
        self.general |= {product(main, [weight]): _BY_WEIGHT for main in narrow for weight in weights}
        self.weights = weights
        self.splits += [product([terms.of_column(name, Shape("levels"))]) for name in self.source.conditions]

    def _prior(self, term: Term, usual: Prior) -> Prior:
        """A term's prior. It is the `usual` one, except that the effects of many levels have a spread of their own."""
        many = [one for one in term if self.terms.factors[one].basis.levels is not None]
        return (f"levels {many} in {len(term)}", 0.3) if self.terms.width(tuple(many)) > MANY_LEVELS else usual

    def _responses(self) -> list[_Response]:
        found: dict[frozenset[str], _Response] = {}
        for use in sorted(self.source.uses, key=lambda use: not (use.analysis.formula and _formula(use).survival)):
            groups = product(self.terms.of_column(name, Shape("levels")) for name in use.subgroups)
            own = [product(term) for term in self._written(use)] if use.analysis.formula else []
            stated = list(dict.fromkeys(part for term in own for part in margins(term)))
            cells = [term for term in margins(groups) if len(term) == 1 or self.terms.width(term) <= _MOST_OPTIONAL]
            self.splits += cells
            for term in (*stated, *cells):
                self.general[term] = self.general.get(term) or self._prior(term, _MAIN)
            terms = {term: self._prior(term, _STATED) for term in (*stated, *cells)}
            terms |= {term: _BY_WEIGHT for one in stated for w in self.weights if (term := product(one, [w])) != one}
            crossed = [product(term, split) for split in margins(groups) for term in stated]
            if sum(map(self.terms.width, crossed)) > _MOST_NEEDED or len(cells) < 2 ** len(groups) - 1:
                if use.analysis.name not in self.crowded:
                    self.crowded.append(use.analysis.name)
                crossed = []
            terms |= {term: self._prior(term, _STATED) for term in crossed}
            for variables, survival in self._explained(use, stated, groups):
                variables = next((known for known in found if variables <= known), variables)
                response = found.setdefault(variables, _Response(variables, survival=survival))
                response.uses.append(use)
                response.terms |= {term: prior for term, prior in terms.items() if term not in response.terms}
        return list(found.values())

    def _written(self, use: Use) -> Iterator[list[int | None]]:
        """The factors of each term on the right of an analysis's formula."""
        formula, analysis = _formula(use), use.analysis

        def factor(expression: Expression, shape: Shape | None = None) -> int | None:
            inner, own = shaped(expression)
            return self.terms.factor(inner, use.columns, shape or own)

        for terms, grouping in [(formula.fixed, ()), *((group.terms, group.grouping) for group in formula.groups)]:
            names = [use.columns.get(name, name) for name in grouping]
            for term in terms.formula:
                own = [factor(terms.factors[one.expr]) for one in term.factors if one.expr != "1"]
                if own or not self.source.clustered.issuperset(names):
                    yield [*own, *(self.terms.of_column(name, Shape("levels")) for name in names)]
        yield from ([factor(spline.x, Shape("spline", spline_size(spline.bases)))] for spline in formula.splines)
        if (member := analysis.part_of) and member.exposure and member.role == "quantiles":  # not yet in the formula
            cut = [name for name in use.columns if name.casefold() == member.exposure.variable.casefold()]
            yield from ([self.terms.of_column(use.columns[name], Shape("spline", 7))] for name in cut)
        yield from ([factor(one)] for one in formula.offsets)
        if analysis.offset:
            yield [factor(parse_expression(analysis.offset))]
        yield from ([factor(one, Shape("levels"))] for one in formula.strata)

    def _explained(self, use: Use, stated: Sequence[Term], groups: Term) -> Iterator[tuple[frozenset[str], bool]]:
        """Yield the variables of each response of an analysis, with whether it is a survival time.

        A described variable is a response only if its subgroups are cut from an imputed number.

        Other subgroups are covariates of it, and it of them, which is compatible enough and asks less of its density.
        """
        cut = {name for name in self.terms.roots(groups) & self.imputed if not self.source.variables[name].categorical}
        formula = _formula(use) if use.analysis.formula else None
        survival = bool(formula and formula.survival)
        expressions = formula.responses[: 2 if survival else None] if formula else use.described if cut else ()
        roots = self._roots(use, expressions)
        others = self._roots(use, formula.responses[2:]) if formula and survival else cut
        roots = roots - others.union(*map(self.terms.roots, stated)) or roots
        if survival and roots:
            yield roots, True
        else:
            yield from ((frozenset([name]), False) for name in sorted(roots))

    def _roots(self, use: Use, expressions: Sequence[Expression]) -> frozenset[str]:
        columns = (use.columns.get(name, name) for expression in expressions for name in expression.columns)
        return frozenset().union(*(self.source.roots.get(name, ()) for name in columns))

    def _ordered(self, left: list[_Response]) -> list[_Response]:
        """Order the responses, so that each comes after those in its terms where it can.

        Otherwise survival times come last, and responses with fewer gaps first.
        """

        def rank(response: _Response) -> tuple[int, bool, int]:
            used = frozenset().union(*map(self.terms.roots, response.terms))
            awaited = sum(bool(other.variables & used) for other in left if other is not response)
            return awaited, response.survival, sum(len(self.source.variables[name].gaps) for name in response.variables)

        ordered = []
        while left:
            ordered.append(min(left, key=rank))
            left = [response for response in left if response is not ordered[-1]]
        return ordered

    def model(self) -> ImputationModel:
        variables, explained = self.source.variables, frozenset().union(*(one.variables for one in self.responses))
        # A variable comes after those that say where it applies.
        order = sorted(self.imputed, key=lambda name: (len(self.source.roots[name]), len(variables[name].gaps), name))
        forms = {name: self._form(variables[name]) for name in order}
        equations, later = [], set(explained)
        for response in self.responses:
            equations.append(self._of_response(response, frozenset(later), forms))
            if not response.survival:
                later -= response.variables
            else:  # its time is no covariate of another survival time
                later -= {name for name in response.variables if variables[name].categorical}
        equations = [one for one in equations if one.informs or one.name in self.imputed]
        covariates = [
            self._equation(name, {}, explained | {name}, forms[name]) for name in order if name not in explained
        ]
        covariates = [replace(one, informs=frozenset()) for one in covariates]
        informed = frozenset().union(*(one.informs for one in equations))
        equations = [replace(one, completed=one.name in informed) for one in (*covariates, *equations)]
        # A family's likelihood knows only the recorded values, and those that are imputed must count as well.
        equations = [replace(one, recorded=None) if one.completed and one.form else one for one in equations]
        first = [self._first(name, frozenset(order[place:]), forms[name]) for place, name in enumerate(order)]
        findings = [warning("imputation-lacks-subgroups", self.crowded)] if self.crowded else []
        if unheld := list(dict.fromkeys(self.terms.unheld)):
            findings.append(warning("imputation-lacks-terms", unheld))
        terms, levels = self.terms, Level.nested(self.source.clusters)
        return ImputationModel(
            self.source, terms.factors, terms.values, terms.places, levels, first, equations, tuple(findings)
        )

    def _allowed(self, name: str, terms: Mapping[Term, Prior], without: frozenset[str]) -> dict[Term, Prior]:
        """The terms that may predict a variable, leaving out those that depend on `without`.

        A category that says where the variable applies has one value on its rows, so it is left out too.
        """
        without |= {root for root in self.source.roots.get(name, ()) if self.source.variables[root].categorical}
        clues = {product([self.terms.of_column(clue, Shape("levels"))]) for clue in self.source.clues.get(name, ())}
        rate = product([self.terms.of_column(self.source.rates[name], Shape())] if name in self.source.rates else [])
        terms = {**terms, **dict.fromkeys(sorted(clues), _STATED), rate: _STATED}
        return {term: prior for term, prior in terms.items() if term and not self.terms.roots(term) & without}

    def _first(self, name: str, unfilled: frozenset[str], form: Form) -> Equation:
        plain = {term: prior for term, prior in self.general.items() if prior not in (_CURVES, _BY_WEIGHT)}
        return Equation(name, self.terms.blocks(self._allowed(name, plain, unfilled)), form=form)

    def _equation(self, name: str, own: Mapping[Term, Prior], without: frozenset[str], form: Form | None) -> Equation:
        terms = self._allowed(name, self.general | dict(own), without)
        splits = [split for split in dict.fromkeys(self.splits) if split and not self.terms.roots(split) & without]
        mains = [main for main in self.mains.values() if main in terms and self.terms.width(main) <= MANY_LEVELS]
        for split in sorted(splits, key=self.terms.width):
            crossed = {product(main, split): (f"by {split}", 0.3) for main in mains}
            if sum(map(self.terms.width, crossed | terms)) <= _MOST_OPTIONAL:
                terms = self._allowed(name, crossed | terms, without)
        spread = [term for term in (*splits, *(mains if own else ()), tuple(self.weights[:1])) if term in terms]
        spread = self.terms.blocks(dict.fromkeys(spread if own or splits else (), _SPREAD))
        informs = frozenset().union(*map(self.terms.roots, terms)) & self.imputed
        return Equation(name, self.terms.blocks(terms), spread, form, None, informs)

    def _of_response(self, response: _Response, without: frozenset[str], forms: Mapping[str, Form]) -> Equation:
        name = min(response.variables)
        if response.survival:
            equation = self._equation(" and ".join(sorted(response.variables)), response.terms, without, None)
            recorded = self._recorded(response)
            return replace(equation, recorded=recorded, informs=equation.informs if recorded else frozenset())
        form = forms.get(name) or self._form(self.source.variables[name])
        return replace(self._equation(name, response.terms, without, form), recorded=self._recorded(response))

    def _recorded(self, response: _Response) -> Recorded | None:
        """The first analysis's own likelihood, unless the response's conditional model is that one or a wider one."""
        use = response.uses[0]
        if not use.analysis.formula:
            return None
        formula, family = _formula(use), family_of(use.analysis)
        if not family.survival:
            variable = self.source.variables[min(response.variables)]
            plain = [use.columns.get(bare_column(one) or "") for one in formula.responses] == [variable.name]
            if not plain or family.normal or (variable.categorical and not use.analysis.trials):
                return None
        needed = [use.columns[name] for one in formula.responses for name in one.columns]
        needed += [use.columns[use.analysis.trials]] if use.analysis.trials else []
        rows = np.flatnonzero(self.source.frame.loc[:, needed].notna().all(axis="columns"))
        frame = self.source.frame.loc[:, list(use.columns.values())].set_axis(list(use.columns), axis="columns")
        # The terms are the model's own affair, so the family reads the left side alone.
        analysis = use.analysis.model_copy(
            update={"formula": f"{use.analysis.formula.partition('~')[0]}~ 1", "offset": None}
        )
        # After an error, either the response suits the family only in the domain, or the fit will say what is wrong.
        with suppress(InputError):
            inputs = Inputs(analysis, frame.iloc[rows].reset_index(drop=True), np.ones(len(rows)))
            outcome = read_response(inputs, family)[1]
            if family.survival:
                outcome.y[STRATUM] = self._baselines(response)[rows]
            if family.survival or Density.suits(family, outcome):
                return Recorded(family, outcome, rows)
        if family.survival and len(rows):
            self.terms.unheld.append(use.analysis.formula.partition("~")[0].strip())
        return None

    def _baselines(self, response: _Response) -> np.ndarray:
        """Number the rows' baseline hazards.

        Known strata and subgroups have baselines of their own, and imputed ones have only their terms.
        """
        factors = []
        for use in response.uses:
            factors += [self.terms.factor(one, use.columns, Shape("levels")) for one in _formula(use).strata]
            factors += [self.terms.of_column(name, Shape("levels")) for name in use.subgroups]
        known = [one for one in product(factors) if not self.terms.factors[one].roots & self.imputed]
        columns = np.vstack([np.zeros(len(self.source.frame)), *(self.terms.values[one] for one in known)])
        return np.unique(columns, axis=1, return_inverse=True)[1] if known else columns[0]

    def _form(self, variable: Variable) -> Form:
        """Choose the form of a variable's model.

        A response is on its analysis's scale, and any other number is on the scale that makes its residuals most
        normal.
        """

        def choose(rows: np.ndarray) -> Transform:
            values = variable.numbers[variable.codes[rows]]
            uses = (use for one in self.responses if variable.name in one.variables for use in one.uses)
            for use in (use for use in uses if use.analysis.formula):
                response, family = _formula(use).responses[0], family_of(use.analysis)
                if [use.columns.get(name) for name in response.columns] == [variable.name]:
                    if family.logged or "log" in (response.function or ""):
                        return Transform.logarithm(values)
                    if bare_column(response) and family.support == "real":
                        return Transform()
            return self._most_normal(variable.name, np.flatnonzero(rows), values)

        return Form.of(variable, choose)

    def _most_normal(self, name: str, rows: np.ndarray, values: np.ndarray) -> Transform:
        if len(options := Transform.all_for(values)) == 1:
            return options[0]
        step = 1 + len(rows) // _ROWS_FOR_A_SCALE
        rows, values = rows[::step], values[::step]
        factors = [term[0] for term in self._allowed(name, self.general, frozenset([name])) if len(term) == 1]
        x = np.vstack([np.ones(len(rows)), *(self.terms.values[one][:, rows] for one in factors)])[: len(rows) // 4 + 1]
        scores = np.column_stack([transform(values) for transform in options])
        spreads = (scores - x.T @ np.linalg.lstsq(x.T, scores, rcond=1e-6)[0]).std(axis=0)
        fits = [one.log_slope(values).mean() - np.log(sd + 1e-300) for one, sd in zip(options, spreads, strict=True)]
        return options[int(np.argmax(fits))]


def _formula(use: Use) -> Formula:
    return parse_formula(use.analysis.formula)
