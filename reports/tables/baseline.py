"""Table 1 as journals print it: a line for each variable, with a test and a standardised difference."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..report import Part, Report, Row
from ..words.phrases import joined, known
from .descriptions import association_tests, described, title_of
from .layout import Cell, Column, Footnotes, Line, Table, estimate_cell, ordered_names, pooling
from .layout.grid import Group, groups_of

_QUARTILES = (0.5, 0.25, 0.75)
_NOTES = {
    "mean (SD)": "SD, standard deviation.",
    "mean (SE)": "SE, standard error.",
    "n (%)": "Counts are unweighted, and percentages are weighted.",
}


class _Variable(NamedTuple):
    """One line of the table. Its first parameter is the estimate, and the others go in the brackets after it."""

    form: str
    parameters: list[str]
    row: Row  # of the first


def baseline_tables(report: Report) -> Iterator[Table]:
    for part in report.parts:
        if part.spec.get("layout") == "journal" and not part.member and described(part):
            yield _table(part)


def _table(part: Part) -> Table:
    members, notes = {one.member.get("role"): one for one in part.members}, Footnotes(part.report)
    subgroups = groups = groups_of(part, described(part), "Overall")
    sizes = [fit["rows"]["analysed"] for fit in part.fits.values()]
    if whole := members.get("overall"):
        groups = groups_of(whole, described(whole), "Overall") + groups
        sizes = [whole.fits[None]["rows"]["analysed"], *sizes]
    means = groups_of(members["means"], described(members["means"])) if "means" in members else []
    tests, variables = association_tests(part), _variables(described(part))

    def compared(own: Sequence[_Variable]) -> list[Cell]:
        test = notes.p_value(tests.get(own[0].parameters[0]))
        return [test, _difference(own, subgroups, means, part.report)] if part.by else []

    lines, last = [], ""
    for one in variables:
        heading, cells = one.row["name"].heading, _cells(one, groups, notes)
        if heading and heading != last:
            levels = compared([other for other in variables if other.row["name"].heading == heading])
            lines.append(Line(joined(", ", heading, one.form), [Cell()] * len(groups) + levels, "heading"))
        if heading:
            lines.append(Line(one.row["name"].line, [*cells, Cell(), Cell()] if part.by else cells, "level"))
        else:
            lines.append(Line(_label(one, part), cells + compared([one])))
        last = heading
    columns = [
        Column(f"{group.title} (n\xa0=\xa0{size:,})", asides=True) for group, size in zip(groups, sizes, strict=True)
    ]
    columns += [Column("p-value"), Column("SMD")] if part.by else []
    forms = {one.form for one in variables}
    general = [
        "Estimates are weighted, and each uses the respondents who have a value.",
        *(text for form, text in _NOTES.items() if form in forms),
        f"Other brackets hold {part.report.level} credible intervals." if "" in forms else "",
        "p-values are for no difference between the subgroups: by the Rao-Scott test for percentages, a rank test for "
        "medians, and else a Wald test. SMD, standardised mean difference"
        + (", averaged over all pairs of subgroups." if len(subgroups) > 2 else ".")
        if part.by
        else "",
        pooling(described(part)),
    ]
    return Table(title_of(part), "", columns, lines, notes.notes([part], *general), [one.name for one in part.members])


def _variables(rows: Sequence[Row]) -> list[_Variable]:
    """The lines of the table. A standard deviation shares the line of its mean, and quartiles that of their median."""
    first = {row["parameter"]: row for row in reversed(rows)}
    facts = {name: first[name]["described"] for name in ordered_names(rows)}
    keys = {(own["statistic"], tuple(own["variables"]), own.get("probability")): name for name, own in facts.items()}
    found = []
    for name, own in facts.items():
        variables, form, parameters = tuple(own["variables"]), "", [name]
        quartiles = [keys.get(("quantile", variables, share)) for share in _QUARTILES]
        if own.get("proportion") and own.get("count") is not None:
            form = "n (%)"
        elif own["statistic"] == "mean":
            sd = keys.get(("sd", variables, None))
            form, parameters = ("mean (SD)", [name, sd]) if sd else ("mean (SE)", [name])
        elif name == quartiles[0] and all(quartiles):
            form, parameters = "median (quartiles)", list(filter(None, quartiles))
        found.append(_Variable(form, parameters, first[name]))
    in_brackets = {name for one in found for name in one.parameters[1:]}
    return [one for one in found if one.parameters[0] not in in_brackets]


def _label(variable: _Variable, part: Part) -> str:
    if variable.form in ("", "n (%)"):
        return joined(", ", variable.row["name"].line, variable.form)
    return f"{part.report.labels.expression(variable.row['described']['variables'][0])}, {variable.form}"


def _cells(variable: _Variable, groups: Sequence[Group], notes: Footnotes) -> list[Cell]:
    """A variable's cell in each group. All have as many decimals as the first."""
    found, places = [], None
    for group in groups:
        rows = [group.rows.get(name) for name in variable.parameters]
        cell = notes.estimate(rows[0])
        if rows[0] is None or cell.value is None or not variable.form:
            found.append(cell)
            continue
        places = estimate_cell(rows[0]).places if places is None else places
        cell, others = replace(cell, lower=None, upper=None, places=places), [notes.estimate(row) for row in rows[1:]]
        marks = ",".join(dict.fromkeys(mark for one in (cell, *others) for mark in one.marks.split(",") if mark))
        if variable.form == "n (%)":
            cell = Cell(rows[0]["described"]["count"], aside=replace(cell, marks=""))
        elif variable.form == "mean (SE)":
            se = rows[0]["se"]
            cell = replace(cell, aside=Cell(se, places=places + int(se < 10.0**-places)) if known(se) else None)
        elif variable.form == "mean (SD)":
            cell = replace(cell, aside=Cell(others[0].value, places=places, text=others[0].text))
        else:
            cell = replace(cell, lower=others[0].value, upper=others[1].value)
        found.append(replace(cell, marks=marks))
    return found


def _difference(lines: Sequence[_Variable], groups: Sequence[Group], means: Sequence[Group], report: Report) -> Cell:
    """The standardised difference of one variable, whose lines are `lines`.

    The cell is empty if any of the variable's estimates is withheld, since the difference would give that away.
    """
    first = lines[0]
    shown = [group.rows.get(one.parameters[0]) for group in groups for one in lines]
    every = (group.rows.get(name, {}) for group in groups for one in lines for name in one.parameters)
    if len(groups) < 2 or not first.form or any(map(report.withholds, every)):
        return Cell()
    if not all(row and known(row["mean"]) for row in shown):
        return Cell()
    if first.form == "n (%)":
        shares = [np.array([group.rows[one.parameters[0]]["mean"] for one in lines]) for group in groups]
        each = [(own, np.diag(own) - np.outer(own, own)) for own in shares]
    else:
        variables = first.row["described"]["variables"]
        rows = [_mean_of(variables, group.rows) for group in (means if first.form.startswith("median") else groups)]
        if not rows or not all(row and known(row["sd_unadjusted"]) for row in rows):
            return Cell()
        # A mean's error in a simple random sample gives back the variable's own variance.
        each = [
            (np.array([row["mean"]]), np.array([[row["sd_unadjusted"] ** 2 * (row["n"] - 1)]])) for row in rows if row
        ]
    value = float(np.mean([standardised_difference(*one, *other) for one, other in combinations(each, 2)]))
    return Cell(value, places=2) if known(value) else Cell()


def _mean_of(variables: Sequence[str], rows: Mapping[str, Row]) -> Row | None:
    wanted = {"statistic": "mean", "variables": variables}
    return next((row for row in rows.values() if {key: row["described"][key] for key in wanted} == wanted), None)


def standardised_difference(mean: np.ndarray, covariance: np.ndarray, other: np.ndarray, of_other: np.ndarray) -> float:
    """The Mahalanobis distance of two groups under their average covariance, as R's tableone has it."""
    gap, pooled = mean - other, (covariance + of_other) / 2
    solved = np.linalg.pinv(pooled, hermitian=True, rcond=1e-10) @ gap
    # A gap in which neither group varies, as between the levels that define them, has no finite size.
    return float(np.sqrt(gap @ solved)) if np.allclose(pooled @ solved, gap, atol=1e-8 * np.abs(gap).max()) else np.nan
