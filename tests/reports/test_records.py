"""Reports take what they say from a fit's fields and findings, whatever its names and levels look like."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_fits import made_fit, made_manifest, typed
from running import run, write_study, write_survey

from svybayes import load
from svybayes.findings import method, warning
from svybayes.models.problem import Inputs
from svybayes.models.regression.build import build_regression
from svybayes.reports.report import Report
from svybayes.reports.summary import Summary
from svybayes.reports.words.findings import say
from svybayes.reports.words.methods import methods_of
from svybayes.results import TABLES
from svybayes.study import Analysis

NCHS = "by rules adapted from the NCHS presentation standards"


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    """The sexes have one mean of `k` and other shares. `rare` fails the standards, and a far quantile is cut off."""
    folder = tmp_path_factory.mktemp("described")
    survey, row = write_survey(folder), np.arange(600)
    survey["sex"], survey["rare"] = 1 + row % 2, 0
    survey["k"] = np.where(row % 2, 2 + (row % 20 == 1) * 1 - (row % 20 == 3), 1 + 2 * (row // 2 % 2))
    survey["a"], survey["b"] = np.where(row % 2, "p", "q]"), np.where(row % 3, "r, b=s", "t")
    survey.to_csv(folder / "survey.csv", index=False)
    analyses = [
        {"name": "sexes", "describe": ["mean(k)", "share(k)"], "by": ["sex"]},
        {"name": "doubts", "describe": ["mean(rare)", "quantile(y, 0.999)"]},
        {"name": "cells", "describe": ["mean(k > 1)"], "by": ["a", "b"]},
    ]
    gap = "`mean(k > 1)`['cells', 'a=q], b=t'] - `mean(k > 1)`['cells', 'a=p, b=t']"
    run(write_study(folder, analyses, contrasts={"gap": gap, "twice": f"2 * ({gap})"}), folder / "out")
    return load(folder / "out" / "small")


def report_of(fit, analyses=None, **more):
    return Report.of_results(made_manifest([fit], analyses, **more), [fit])


def test_each_entry_has_its_own_test(described):
    tests = described.tests.query("analysis == 'sexes'").set_index("entry").p_value
    printed = described.summary("sexes").to_frame()["", "p-value"]
    assert tests["mean(k)"] > 0.1
    assert float(printed["k, mean"].split()[0]) == pytest.approx(tests["mean(k)"], abs=0.005)
    assert printed["k"] == "<0.001"


@pytest.mark.parametrize(("suppress", "opening"), [(False, "Unreliable"), (True, "Withheld as unreliable")])
def test_only_the_standards_are_attributed_to_nchs(described, suppress, opening):
    (table,) = described.summary("doubts", suppress=suppress).tables
    rare, quantile = (dict(table.notes)[line.cells[1].marks] for line in table.lines)
    assert rare.startswith(f"{opening}, {NCHS}: ")
    assert quantile == f"{opening}: its interval is cut off at the sample's largest value."
    assert "Estimates whose error the sample cannot show are flagged" in (described.path / "report.html").read_text()


def test_a_level_may_look_like_part_of_a_name(described):
    assert "p, r, b=s" in set(described.estimates.subgroup_label.dropna())
    gap, twice = described.summary("contrasts").tables[0].lines
    assert (gap.cells[0].style, twice.cells[0].style) == ("points", "number")


def test_a_test_that_rejects_too_often_is_marked():
    rows = {"analysis": "model", "term": ["age", "C(race)"], "kind": "term", "p_value": [0.3, 0.02]}
    tests = typed(pd.DataFrame(rows), TABLES["tests"].columns)
    details = {"parameters": {"C(race)[T.2]": {"term": "C(race)"}}}
    doubt = warning("test-rejects-too-often", "C(race)", p_value=0.081)
    (table,) = Summary.of(report_of(made_fit(tables={"tests": tests}, details=details, findings=(doubt,)))).tables
    marks = {line.cells[1].value: line.cells[1].marks for line in table.lines}
    assert not marks[0.3]
    assert dict(table.notes)[marks[0.02]].startswith("This test rejects too often.")
    assert dict(table.notes)[marks[0.02]].endswith("about 0.081.")


def test_a_warning_has_labels_for_its_subject_and_keeps_its_advice():
    doubt = warning("no-spread", "mean(x <= 5)")
    details = {"described": {"mean(x <= 5)": {"statistic": "mean", "variables": ["x <= 5"], "proportion": True}}}
    fit = made_fit(parameters={"mean(x <= 5)": ("mean", 0.5, 0.1)}, details=details)
    (text,) = Summary.of(
        report_of(replace(fit, findings=(doubt,), warnings=(say(doubt),)), labels={"x": "Dose"})
    ).warnings
    assert "standard error of Dose" in text and "such as mean(x <= 5)" in text


def test_the_scales_of_a_grouping_of_two_columns_are_named_by_both():
    row, formula = np.arange(240), "y ~ x + (1 + x | school:room)"
    frame = pd.DataFrame({"y": np.sin(row), "x": np.cos(3 * row), "school": row % 6, "room": row // 6 % 4})
    built = build_regression(Inputs(Analysis(name="model", formula=formula), frame, np.ones(240)))
    scales = {one.name: (one.kind, 0.5, 0.1) for one in built.scalars if one.kind == "group-scale"}
    (part,) = report_of(made_fit(parameters=scales, details=built.about.details), labels={"x": "Dose"}).parts
    assert [str(row["name"]) for row in part.rows] == [
        "School × Room: standard deviation between groups",
        "School × Room: standard deviation of the slope of Dose between groups",
        "School × Room: correlation of Intercept and Dose",
    ]


def test_the_methods_paragraph_is_made_from_findings():
    findings = (
        method("regression", family="gamma", link="log", formula="y ~ age"),
        method("weighted-likelihood"),
        method("sandwich", variance="linearisation", df=15, leverage=False),
    )
    report = report_of(made_fit(findings=findings), {"model": {"formula": "y ~ age"}}, labels={"y": "Cost. Yearly"})
    paragraphs, references = methods_of(report)
    assert paragraphs[1].startswith(
        "Cost. Yearly was modelled by Bayesian gamma regression with the log link on age. Each"
    )
    assert "widened to a t distribution" in paragraphs[1]
    assert [text.split()[0] for text in references] == ["Hoffman", "Savitsky", "Williams"]
