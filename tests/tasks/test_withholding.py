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
