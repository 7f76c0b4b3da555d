"""Hand the chosen rows, variables and design to the imputation model, in its own terms."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...data.imputations.derived import holds
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...errors import InputError
from ...models.formulas.parsing import parse_formula
from ...models.imputation.model import Source, Use
from ...models.imputation.variables import Variable
from ...models.methods.describe.requests import parse_request
from ...study import Analysis
from .choice import Choice
from .scope import Scope, Setting

_FEWEST_OBSERVED = 5
_MOST_CLUSTERS = 0.8  # for each row; with more, their effects cannot be told from the rows' own
_ANSWERED = 0.25
_LARGE_CLUSTER, _FEWEST_CLUSTERS = 20, 10  # rows on average, and clusters, for their response rates to tell anything


def source_of(setting: Setting, choice: Choice, origin: Origin) -> tuple[Source, np.ndarray]:
    """The source, and the place in the table of each of its rows."""
    derivations, places = choice.derivations, np.flatnonzero(choice.rows)
    clusters, clustered = _clusters(setting, choice, places)
    order = np.lexsort([places, *clusters])
    places, clusters = places[order], [labels[order] for labels in clusters]

    predictors = [*choice.predictors, *([origin.cycle] if origin.cycle in setting.frame else [])]
    predictors = [name for name in dict.fromkeys(predictors) if name not in clustered]
    used = [name for scope in setting.scopes for name in (*scope.columns.values(), scope.domain) if name]
    gating = [
        one for name in choice.modelled for gate in derivations.gates.get(name, ()) for own in gate for one in own
    ]
    every = sorted(set().union(*map(derivations.behind, (*predictors, *used, *choice.modelled))))
    columns = {name: series(setting.frame, name).array.take(places) for name in every}
    columns |= {name: holds(pd.Series(columns[name])) for name in setting.conditions.intersection(every)}

    designs = {id(scope.design): scope.design.weight[places] for scope in setting.scopes}
    weights = {f"(weight {k})": np.where(own != 0, own, np.nan) for k, own in enumerate(designs.values(), 1)}
    clues = _clues(setting, choice)
    answered = {f"({name} is known)": ~setting.gaps(name)[places] for own in clues.values() for name in own}
    modelled = {name: own[places] for name, own in choice.modelled.items()}
    large = [codes for codes in clusters if len(codes) >= _LARGE_CLUSTER * (codes.max() + 1)]
    rates = {name: f"({name} is missing nearby)" for name in modelled if large and large[0].max() >= _FEWEST_CLUSTERS}
    nearby = {own: _missing_nearby(setting.gaps(name)[places], modelled[name], large[0]) for name, own in rates.items()}
    frame = pd.DataFrame(columns | weights | answered | nearby, copy=False)

    plain = [str(name) for name in frame.columns if name not in derivations.rules]
    variables = {
        name: _variable(name, series(frame, name), modelled.get(name), choice.types.get(name)) for name in plain
    }
    behind = {str(name): derivations.behind(str(name)) for name in frame.columns}
    roots = {name: frozenset(own.intersection(plain)) for name, own in behind.items()}
    spanning = {name for name, rule in derivations.rules.items() if rule.spans_rows}
    across = {name: roots.pop(name) for name, own in behind.items() if own & spanning}
    source = Source(
        frame,
        variables,
        roots,
        derivations,
        [use for scope in setting.scopes for use in _uses(scope, frame)],
        [name for name in predictors if name in roots],
        list(weights),
        clusters,
        {gate: [f"({name} is known)" for name in own] for gate, own in clues.items()},
        rates,
        [name for name in dict.fromkeys(gating) if name in roots],
        across,
        frozenset(clustered),
    )
    return source, places


def _variable(name: str, column: pd.Series, rows: np.ndarray | None, kind: str | None) -> Variable:
    rows = column.notna().to_numpy() if rows is None else rows
    variable = Variable.of(name, column, rows, kind)
    if kind == "number" and variable.kind in ("ordered", "unordered"):
        raise InputError(f"impute.types.{name}: it holds text. List the words among its numbers under `data.missing`.")
    if np.isinf(variable.numbers[variable.codes[variable.observed]]).any():
        raise InputError(f"impute: '{name}' has infinite values. Make them missing in `derive`, or correct them.")
    if len(variable.gaps) and (count := int(variable.observed.sum())) < _FEWEST_OBSERVED:
        raise InputError(
            f"impute: '{name}' is known on {count} of the {rows.sum():,} rows where it is needed, which is too few to "
            "impute it from. Check the domain and `impute.where`, and that it was collected on these people."
        )
    return variable


def _missing_nearby(gaps: np.ndarray, rows: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The share of each row's cluster that lacks a value.

    Clusters with few answers have their effects shrunk most, and would else be drawn towards those that answer.
    """
    usual = gaps[rows].mean()
    return ((np.bincount(clusters, gaps & rows) + 2 * usual) / (np.bincount(clusters, rows) + 2))[clusters]


def _uses(scope: Scope, frame: pd.DataFrame) -> Iterator[Use]:
    """How an analysis uses the table. A book has one use for each breakdown, since each splits the rows on its own."""
    analysis, columns = scope.analysis, scope.columns
    subgroups = (*(columns[name] for name in analysis.by), *([scope.domain] if scope.domain else []))
    described = tuple(one for text in analysis.describe for one in parse_request(text).variables)
    for more in [(columns[name],) for name in analysis.breakdowns] or [()]:
        yield Use(analysis, columns, (*subgroups, *more), described)
    if mediation := analysis.mediation:
        second = Analysis(name=analysis.name, formula=mediation.mediator, family=mediation.family or "gaussian")
        yield Use(second, columns, subgroups)
    treatment = [
        name for name in columns if analysis.effect and name.casefold() == analysis.effect.treatment.casefold()
    ]
    if analysis.effect and (terms := analysis.effect.propensity) and treatment:
        terms = terms.rpartition("~")[2]
        yield Use(Analysis(name=analysis.name, formula=f"`{treatment[0]}` ~ {terms}"), columns, subgroups)
        # Weighting takes nothing for granted of the response, so it may depend on those terms differently in each arm.
        arms = [columns[name] for name in treatment if series(frame, columns[name]).nunique() == 2]
        yield Use(
            analysis.model_copy(update={"formula": f"{analysis.formula} + {terms}"}), columns, (*subgroups, *arms)
        )


def _clusters(setting: Setting, choice: Choice, rows: np.ndarray) -> tuple[list[np.ndarray], list[str]]:
    """The design's strata and units, finest first, with those of the formulas' groupings that nest among them."""
    levels: list[np.ndarray] = []

    def add(labels: np.ndarray) -> bool:
        codes = np.unique(labels, return_inverse=True)[1]
        if not 1 < codes.max() + 1 <= _MOST_CLUSTERS * len(rows):
            return False
        joint = [len(np.unique(codes * len(rows) + own)) for own in levels]
        if any(size > max(codes.max(), own.max()) + 1 for size, own in zip(joint, levels, strict=True)):
            return False
        if all(own.max() != codes.max() for own in levels):
            levels.append(codes)
        return True

    design = setting.scopes[0].design.drawn
    for stage in design.stages:
        add(stage.stratum[stage.psu[rows]])
        add(stage.psu[rows])
    if design.replicates.published and "psu" not in design.names:
        weighted, labels = design.weight[rows] != 0, np.arange(len(rows)) + len(rows)
        labels[weighted] = np.unique(design.variance(rows[weighted]).cluster, return_inverse=True)[1]
        add(labels)
    formulas = [(one, parse_formula(one.analysis.formula)) for one in setting.scopes if one.analysis.formula]
    names = [one.columns[g.grouping[0]] for one, formula in formulas for g in formula.groups if len(g.grouping) == 1]
    names = [name for name in dict.fromkeys(names) if not choice.derivations.behind(name) & choice.modelled.keys()]
    clustered = [name for name in names if add(pd.factorize(series(setting.frame, name), sort=True)[0][rows])]
    return sorted(levels, key=lambda codes: -codes.max()), clustered


def _clues(setting: Setting, choice: Choice) -> dict[str, list[str]]:
    """For each variable that decides where others apply, the others whose being answered is a clue to its value.

    There is no clue if they go unanswered wherever that variable is missing, as happens when their question is skipped.
    """
    found: dict[str, list[str]] = {}
    for name, gates in choice.derivations.gates.items():
        known = ~setting.gaps(name)
        for condition in {one for gate in gates for own in gate for one in own}:
            unknown = choice.rows & setting.gaps(condition)
            if unknown.any() and known[unknown].mean() > _ANSWERED * known[choice.rows].mean():
                for root in _imputed_behind(condition, choice):
                    found[root] = sorted({*found.get(root, ()), name})
    return dict(sorted(found.items()))


def _imputed_behind(condition: str, choice: Choice) -> Sequence[str]:
    return sorted(choice.derivations.ancestors(condition) & choice.modelled.keys())
