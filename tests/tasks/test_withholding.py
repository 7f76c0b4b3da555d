"""A withheld value is in nothing that people read, by whatever road it might get there."""

import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from running import run, svybayes, write_study, write_survey

from svybayes import load
from svybayes.flows.artifacts import summary
from svybayes.tasks.pipeline.outcome import Outcome
from svybayes.tasks.pipeline.settings import Settings

pytestmark = pytest.mark.slow
MODEL = {"formula": "yes ~ C(size)", "family": "bernoulli", "margins": ["size"]}
ANALYSES = [
    {"name": "shares", "describe": ["mean(yes)", "mean(never)"], "by": ["size"]},
    {"name": "book", "describe": ["mean(yes)", "mean(never)"], "breakdowns": ["size"]},
    {"name": "logistic", "checks": True} | MODEL,
    {"name": "linear", "link": "identity"} | MODEL,
    {"name": "alone", "formula": "yes ~ 1", "family": "bernoulli", "by": ["size"]},
]


def deliver(folder, events):
    survey, row = write_survey(folder), np.arange(600)
    small = row % 43 == 0
    yes = np.where(small, np.isin(row // 43, events), row % 7 < 1)
    survey = survey.assign(size=np.where(small, "small", "large"), yes=yes * 1, never=0)
    survey.to_csv(folder / "survey.csv", index=False)
    return [np.average(rows.yes, weights=rows.w) for rows in (survey[small], survey[~small])]


def all_that_is_read(out):
    """The text of the pages, figures, office files and Prefect's artifacts, and the workbooks' numbers."""
    texts = [path.read_text() for ending in ("html", "svg") for path in out.rglob(f"*.{ending}")]
    texts += [zipfile.ZipFile(path).read("word/document.xml").decode() for path in out.rglob("*.docx")]
    texts = [re.sub("<[^>]*>", " ", re.sub("<style.*?</style>", "", text, flags=re.DOTALL)) for text in texts]
    books = map(openpyxl.load_workbook, out.rglob("*.xlsx"))
    cells = [cell for book in books for sheet in book for row in sheet.values for cell in row]
    for path in out.rglob("manifest.json"):
        opened = load(path.parent)
        texts.append(summary(Outcome(opened.path, opened.manifest, opened.estimates, False), Settings(out)))
    numbers = [cell for cell in cells if isinstance(cell, float)]
    return " ".join([*texts, *(cell for cell in cells if isinstance(cell, str))]), np.array(numbers)


def shows(value, text, numbers):
    written = rf"(?<![\d.])({100 * value:.1f}(%|\xa0pp)|{value:.3f}|{f'{value:.6f}'[:6]})"
    return bool(re.search(written, text) or np.isclose(np.abs(numbers), value, rtol=1e-6, atol=0).any())


def test_a_small_group_s_share_is_in_no_table_warning_or_change(tmp_path):
    contrasts = {
        "copy": "1 * `mean(yes)`['shares', 'size=small']",
        "gap": "`difference(size=small vs large)`['linear']",
    }
    expect = {"largest_shift": 0.5, "estimates": [{"analysis": "shares", "parameter": "mean(yes)", "max": 0.6}]}
    before, large = deliver(tmp_path, range(6))
    study = write_study(tmp_path, ANALYSES, report={"suppress": True}, contrasts=contrasts, expect=expect)
    printed = run(study, out := tmp_path / "out")
    after, _ = deliver(tmp_path, range(11))
    printed += run(study, out, code=1)
    (held,) = (out / "small" / "held").iterdir()
    printed += svybayes("diff", held)
    text, numbers = all_that_is_read(out)
    assert "Its values are withheld" in text and "which is withheld, is not at most 0.6" in text
    assert shows(large, text + printed, numbers)
    assert not [
        value for value in (before, after, before - large, after - large) if shows(value, text + printed, numbers)
    ]
    assert "no events" not in text + printed

    rows = load(out / "small").estimates.fillna({"subgroup": ""}).set_index(["analysis", "subgroup", "parameter"])
    flagged = set(rows.index[rows["unreliable"].notna()])
    made_of_it = ["difference(size=small vs large)", "ratio(size=small vs large)", "Intercept"]
    assert {("logistic", "", name) for name in made_of_it} | {("linear", "", "C(size)[T.small]")} <= flagged
    assert {("alone", "size=small", "Intercept"), ("contrasts", "", "gap")} <= flagged
    assert not flagged & {("logistic", "", "margin(size=large)"), ("alone", "size=large", "Intercept")}
    assert rows.loc[("shares", "size=small", "mean(yes)"), "mean"] == pytest.approx(before)
    assert not list(out.rglob("logistic-checks.svg"))


@pytest.mark.parametrize("suppress", ["true", "{min_n: 60}"])
def test_an_area_s_direct_estimate_is_withheld_and_its_modelled_one_is_not(tmp_path, suppress):
    examples = Path(__file__).parents[2] / "examples"
    (study := tmp_path / "s.yaml").write_text(
        f"{(examples / 'districts.yaml').read_text()}report: {{suppress: {suppress}}}"
    )
    run(study, tmp_path, "--data-dir", examples, "--analysis", "poverty")
    opened = load(next((tmp_path / "districts" / "partial").iterdir()))
    direct = opened.estimates.query("kind == 'direct'").set_index("parameter").rename(lambda name: name[7:-1])
    hidden, table = direct.index[direct["unreliable"].notna()], opened.summary().to_frame()
    assert 0 < len(hidden) < len(direct) and set(direct.index[direct["n"] < (30 if suppress == "true" else 60)]) <= set(
        hidden
    )
    column = table["Direct", "Estimate"]
    assert set(column.index[column.str.startswith("*")]) == set(hidden)
    assert (table.loc[hidden, ("Direct", "SE")] == "").all() and table.iloc[:, 1].str.contains("%").all()
    points = opened.plot(kind="areas", number=2).axes[0].lines[0].get_xdata()
    assert sorted(points) == pytest.approx(sorted(direct["mean"].drop(hidden)))
    assert "No events" not in (opened.path / "report.html").read_text()


def paper_survey(folder):
    """Three waves, in which `rare` has 7 events, `never` has none, and `small` is a group of 14."""
    survey, row, random = write_survey(folder), np.arange(600), np.random.default_rng(5)
    small = row % 43 == 0
    survey = survey.assign(size=np.where(small, "small", "large"), wave=2001 + row % 3, never=0, t=row // 3 % 2)
    survey = survey.assign(rare=(row % 97 == 5) * 1, yes=np.where(small, row < 200, random.random(600) < 0.3) * 1)
    survey.to_csv(folder / "survey.csv", index=False)
    return survey


def lines_of(out, title):
    """A table of the workbook, by the labels of its lines."""
    sheets = openpyxl.load_workbook(out / "small" / "latest" / "tables.xlsx")
    (rows,) = [list(sheet.values) for sheet in sheets if title in sheet["A1"].value]
    return {row[0]: row[1:] for row in rows}


def test_a_paper_s_other_tables_do_not_repeat_a_withheld_value(tmp_path):
    paper_survey(tmp_path)
    binary, exposure = {"family": "bernoulli"}, {"exposure": {"variable": "x", "curve": False}, "subgroups": ["size"]}
    analyses = [
        {"name": "first", "describe": ["mean(rare)", "mean(yes)"], "by": ["t"], "layout": "journal"},
        {"name": "sizes", "describe": ["mean(yes)"], "by": ["size"]},
        {"name": "book", "describe": ["mean(never)"], "by": ["wave"], "breakdowns": ["size"], "trend": "wave"},
        {"name": "balanced", "formula": "yes ~ t + x + rare", "effect": "t"} | binary,
        {"name": "effect", "formula": "yes ~ C(size) + x", "effect": "size"} | binary,
        {"name": "exposure", "formula": "yes ~ x"} | exposure | binary,
    ]
    steps = [{"nonresponse": {"responded": "id % 10 <> 4", "by": ["rare", "region"]}}]
    design = {"weight": "w", "strata": "h", "psu": "c", "steps": steps}
    rules = {"min_n": 30, "max_rse": 0.25, "nchs": True}
    printed = run(write_study(tmp_path, analyses, report={"suppress": rules}, design=design), out := tmp_path / "out")
    text, numbers = all_that_is_read(out)
    rows = load(out / "small").estimates.query("unreliable.notna() and mean > 0 and kind != 'coefficient'")
    assert set(rows["analysis"]) >= {"first", "first-overall", "sizes", "effect"}
    assert not [value for value in rows["mean"] if np.isclose(numbers, value, rtol=1e-6, atol=0).any()]
    assert "no events" not in text + printed
    assert lines_of(out, "Balance of")["Rare: 1"][0] == lines_of(out, "against the population")["Rare"][0] == "*"
    assert lines_of(out, "against the population")["north"][0] > 0
    assert lines_of(out, "in subgroups")["small"][0] == "*" and lines_of(out, "in subgroups")["Everyone"][0] > 0


def test_a_withheld_standard_deviation_takes_the_standardised_difference_with_it(tmp_path):
    survey = write_survey(tmp_path)
    survey["spiked"] = 50 + survey["x"] + np.where(survey["id"] == 1000, 300, 0)
    survey.to_csv(tmp_path / "survey.csv", index=False)
    described = ["mean(spiked)", "sd(spiked)", "mean(y)", "sd(y)"]
    analysis = {"name": "first", "describe": described, "by": ["region"], "layout": "journal"}
    run(write_study(tmp_path, [analysis], report={"suppress": {"max_rse": 0.3}}), tmp_path / "out")
    spiked, plain = load(tmp_path / "out" / "small").summary().to_frame().to_numpy()
    assert "(*)" in spiked[1] and spiked[-1] == "" and float(plain[-1]) >= 0


def test_the_tables_of_imputation_tell_nothing_of_a_withheld_value(tmp_path):
    survey = paper_survey(tmp_path)
    survey["rare"] = survey["rare"].mask(survey["id"] % 10 == 4)
    survey["linked"] = ((survey["x"] > 0) & (survey["size"] == "large")).mask(survey["id"] % 4 == 0) * 1.0
    survey.to_csv(tmp_path / "survey.csv", index=False)
    analyses = [
        {"name": "book", "describe": ["mean(rare)"], "breakdowns": ["region"]},
        {"name": "shares", "describe": ["mean(linked)"], "by": ["size"]},
    ]
    impute, rules = {"count": 4, "sensitivity": {"linked": [-1, 1]}}, {"max_rse": 0.25, "nchs": True}
    printed = run(write_study(tmp_path, analyses, report={"suppress": rules}, impute=impute), out := tmp_path / "out")
    assert "no events" not in all_that_is_read(out)[0] + printed
    assert lines_of(out, "Variables that were imputed")["Rare: 1"][4:6] == ("*", "*")
    assert not [cell for cell in lines_of(out, "estimates, by size")["Linked"] if isinstance(cell, float)]
