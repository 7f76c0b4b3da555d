"""Choose the variables that are imputed, their rows, and the derived variables that are made again from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...data.imputations.derived import Derivations, Gate, holds
from ...data.tables.table import series
from ...errors import InputError
from ...models.formulas.model_matrix import typed
from ...models.imputation.variables import MOST_CATEGORIES, is_time
from ...study.codes import computes_with, names_levels
from .scope import Scope, Setting

_MOSTLY = 0.5


@dataclass(frozen=True)
class Choice:
    """What is imputed, and from what. Each mask has an element for each row of the table."""

    rows: np.ndarray  # those that take part
    published: Mapping[str, np.ndarray]  # the gaps that the completed data fill
    modelled: Mapping[str, np.ndarray]  # the rows of each variable that the chains impute, if only to predict others
    predictors: tuple[str, ...]
    derivations: Derivations  # of the columns that depend on those variables
    types: Mapping[str, str]  # of the numbers that are categories, and as the study states them


def choose(setting: Setting) -> Choice:
    return _Chooser(setting).choice()


class _Chooser:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.keys, self.derivations = setting, setting.keys, setting.derivations
        self.nowhere = np.zeros(len(setting.frame), dtype=bool)
        self.possible = [self._possible(scope) for scope in setting.scopes]
        self.anywhere = self._any(self.possible)
        self.named: dict[str, np.ndarray] = {}  # the columns that the study names, and the rows on which it uses them
        for scope, rows in zip(setting.scopes, self.possible, strict=True):
            for name in (*scope.columns.values(), *scope.conditions):
                self.named[name] = self.named.get(name, self.nowhere) | rows
        for name in (*self.keys.auxiliary, *self.keys.where.values()):
            self.named.setdefault(name, self.anywhere)
        of_design = {name for _, name in setting.study.design.named_columns()}
        of_design |= {name for scope in setting.scopes for name in scope.design.columns}
        self.kept = {name for name in map(str, setting.frame.columns) if name in of_design}
        self.kept = self.kept.union(*(scope.unimputable for scope in setting.scopes))

    def _any(self, masks: Iterable[np.ndarray]) -> np.ndarray:
        return np.logical_or.reduce([self.nowhere, *masks])

    def _possible(self, scope: Scope) -> np.ndarray:
        """The rows that may be in an analysis once their gaps are filled."""
        rows = scope.design.weight != 0
        for condition in scope.conditions:
            listed = self.derivations.ancestors(condition).intersection(self.keys.variables)
            rows = rows & (self.setting.may_hold(condition) | self._any(map(self.setting.gaps, listed)))
        return rows

    def _applies(self, name: str) -> np.ndarray:
        return self.setting.may_hold(self.keys.where[name]) if name in self.keys.where else ~self.nowhere

    def _users(self, name: str) -> list[int]:
        def uses(scope: Scope) -> bool:
            own = (*scope.columns.values(), *scope.conditions)
            return any(name == one or name in self.derivations.ancestors(one) for one in own)

        return [number for number, scope in enumerate(self.setting.scopes) if uses(scope)]

    def _as_listed(self) -> dict[str, np.ndarray]:
        """The rows on which each of `impute.variables` is wanted.

        One that is derived from another listed variable is computed again, and is not imputed.
        """
        listed = set(self.keys.variables)
        remade = {name for name in self.derivations.rules if self.derivations.ancestors(name) & listed}
        self.derivations = self.derivations.only(remade | self.setting.conditions)
        wanted = {}
        for name in (name for name in self.keys.variables if name not in remade):
            if name in self.kept:
                raise InputError(
                    f"impute.variables: '{name}' cannot be imputed. It is part of the design, of a survival time or "
                    "of successes out of trials, or its analysis deals with its gaps. Remove it from the list."
                )
            if not self._imputable(name):
                raise InputError(
                    f"impute.variables: '{name}' holds dates, or has over {MOST_CATEGORIES} categories. Make numbers "
                    "or groups in `derive`. If they are numbers, list the words among them under `data.missing`."
                )
            users = self._users(name)
            wanted[name] = self._any(self.possible[number] for number in users) if users else self.anywhere
        return wanted

    def _as_needed(self) -> dict[str, np.ndarray]:
        """The rows on which each variable is wanted, if the study lists none.

        A derived variable is imputed itself, unless it shares an incomplete source with something else in use. In that
        case its inputs are imputed, and only on the rows where it is missing, which leaves skipped questions alone.
        """
        setting, wanted, remade = self.setting, dict(self.named), set(self.setting.conditions)
        lines = {name: {name, *self.derivations.ancestors(name)} for name in self.derivations.rules}
        incomplete = {name for name in set().union(*lines.values()) if (setting.gaps(name) & self.anywhere).any()}
        asked = {name for scope in setting.scopes for name in (*scope.columns.values(), *scope.conditions)}
        asked |= set(self.keys.where.values())
        for name, rule in reversed(list(self.derivations.rules.items())):
            others = set().union(*(lines.get(other, {other}) for other in wanted if other != name))
            if name in wanted and (name in remade or (lines[name] - {name}) & incomplete & others):
                remade.add(name)
                rows = wanted.pop(name) & setting.gaps(name) & self._applies(name)
                wanted |= {one: wanted.get(one, self.nowhere) | rows for one in rule.inputs}
                asked |= set(rule.inputs if name in asked else ())
        self.derivations = self.derivations.only(remade)
        return {name: rows for name, rows in wanted.items() if name in asked and self._imputable(name)}

    def _type(self, name: str) -> str | None:
        analyses = [scope.analysis for scope in self.setting.scopes]
        as_levels = any(names_levels(one, name) for one in analyses) and not any(
            computes_with(a, name) for a in analyses
        )
        return self.keys.types.get(name) or ("unordered" if as_levels else None)

    def _imputable(self, name: str) -> bool:
        if name in self.kept or is_time(series(self.setting.frame, name)):
            return False
        column = typed(self.setting.frame.loc[:, [name]], []).iloc[:, 0]
        is_number = column.dtype == float and self._type(name) in (None, "number")
        return is_number or column.nunique() <= MOST_CATEGORIES

    def choice(self) -> Choice:
        setting = self.setting
        for name, condition in self.keys.where.items():
            if name in self.derivations.ancestors(condition):
                raise InputError(
                    f"impute.where.{name}: the condition uses '{name}' itself. Write it in other variables."
                )
        wanted = self._as_listed() if self.keys.variables else self._as_needed()
        wanted = {name: rows & self._applies(name) for name, rows in wanted.items()}
        wanted = {name: rows for name, rows in wanted.items() if (rows & setting.gaps(name)).any()}
        published = {name: rows & setting.gaps(name) for name, rows in wanted.items()}
        # Other incomplete predictors are imputed within the chains. Of one that is mostly missing, the gaps are marked.
        for name, rows in self.named.items():
            rows, is_own = rows & self._applies(name), name not in wanted and name not in self.derivations.rules
            if is_own and 0 < (setting.gaps(name) & rows).sum() <= _MOSTLY * rows.sum() and self._imputable(name):
                wanted[name] = rows
        remade = [name for name in self.derivations.rules if self.derivations.ancestors(name) & wanted.keys()]
        self.derivations = self.derivations.only(remade)

        reach = [self._reach(scope) for scope in setting.scopes]
        rows = self._any(reach)
        gates: dict[str, list[Gate]] = {name: [[[own]]] for name, own in self.keys.where.items() if own in remade}
        modelled = {}
        for name, own in wanted.items():
            applies, known = rows & self._applies(name), ~setting.gaps(name)
            if name in self.keys.where and name not in gates:
                applies = rows & holds(series(setting.frame, self.keys.where[name]))
                published |= {name: published[name] & applies} if name in published else {}
            elsewhere, own = applies & ~own, own & applies
            named = name in self.named or name in self.keys.variables
            if named and (not elsewhere.any() or known[elsewhere].mean() > _MOSTLY):
                own = applies
            elif named and (gate := self._domains(name, elsewhere & ~known, reach)):
                gates.setdefault(name, []).append(gate)
            modelled[name] = own | (applies & known)
        published = {name: own & rows for name, own in published.items() if (own & rows).any()}
        modelled = {name: own for name, own in modelled.items() if (own & setting.gaps(name)).any()}
        derivations = replace(self.derivations, gates={n: own for n, own in gates.items() if n not in remade})
        predictors = self._predictors(rows, modelled, derivations)
        types = {name: kind for name in {*predictors, *modelled} if (kind := self._type(name))}
        return Choice(rows, published, modelled, predictors, derivations, types)

    def _reach(self, scope: Scope) -> np.ndarray:
        """The rows of an analysis that take part in the model.

        A condition on an imputed variable leaves no row out, since the rows outside it tell what the gaps may hold.
        """
        fixed = [
            holds(series(self.setting.frame, one)) for one in scope.conditions if one not in self.derivations.rules
        ]
        return np.logical_and.reduce([scope.design.weight != 0, *fixed])

    def _domains(self, name: str, unfilled: np.ndarray, reach: list[np.ndarray]) -> Gate:
        """A variable that is seldom known outside the domains that use it is taken to apply only inside them."""
        users = self._users(name)
        scopes = [self.setting.scopes[number] for number in users]
        gate = [[one for one in scope.conditions if name not in self.derivations.ancestors(one)] for scope in scopes]
        return gate if all(gate) and any((unfilled & reach[number]).any() for number in users) else []

    def _predictors(self, rows: np.ndarray, modelled: Mapping[str, np.ndarray], derivations: Derivations) -> tuple:
        """The columns that predict the imputed variables.

        If an input of a derived variable keeps some gaps, those would reveal which rows were imputed, so the derived
        variable is the predictor in its place.
        """
        setting, found = self.setting, {}
        for name in (*self.named, *self.keys.variables):
            roots = sorted(derivations.behind(name) - derivations.rules.keys() - setting.conditions)
            for root in roots:
                unfilled = rows & setting.gaps(root) & ~modelled.get(root, self.nowhere)
                plain = root in self.named or root in self.keys.variables or not unfilled.any()
                found[root if plain else name] = None
        return tuple(
            name for name in found if name not in setting.conditions and not is_time(series(setting.frame, name))
        )
