"""A book through the real command: its files, its draws on demand, and its page in a browser."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from browsing import opened
from running import manifest, run
from scipy.special import expit
from surveys import DESIGNS, IMPUTED, assert_same, imputations, stacked, survey

import svybayes
from svybayes.errors import InputError

STATES = ["01", "02", "10", "=cmd()"]
TRICK = "</script><img src=x onerror=alert(1)>"
BOOK = {"by": ["year", "state"], "breakdowns": ["sex", "race"], "change": {"over": "year"}}
GAP = "`mean(ill)`['year=2024, state=02, sex=2'] - `mean(ill)`['year=2023, state=01, sex=2']"


def simulated(rows=12_000):
    """Illness rises in the first state in 2024, and the third race is rare."""
    rng = np.random.default_rng(4)
    c = rng.integers(80, size=rows)
    frame = pd.DataFrame({"h": c // 4, "c": c, "w": rng.lognormal(5, 0.4, rows), "state": rng.choice(STATES, rows)})
    frame = frame.assign(year=rng.choice([2022, 2023, 2024], rows), sex=rng.integers(1, 3, rows))
    frame["race"] = rng.choice(3, rows, p=[0.7, 0.29, 0.01])
    risk = expit(-1 + (frame.year == 2024) * (frame.state == "01") + 0.3 * frame.sex)
    return frame.assign(ill=(rng.random(rows) < risk) * 1, income=rng.lognormal(10, 0.5, rows))


def written(folder, frame, analysis, **more):
    frame.to_parquet(folder / "people.parquet")
    study = {"name": "health", "data": {"files": ["people.parquet"]}, "design": DESIGNS["clustered"]}
    (folder / "study.yaml").write_text(json.dumps(study | {"analyses": [{"name": "book", **analysis}]} | more))
    return folder / "study.yaml"


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    squares = [[[[k, 0], [k + 1, 0], [k + 1, 1], [k, 1], [k, 0]]] for k in range(5)]
    features = [
        {"type": "Feature", "properties": {"state": name}, "geometry": {"type": "Polygon", "coordinates": square}}
        for name, square in zip([*STATES, "99"], squares, strict=True)
    ]
    (folder / "states.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    labels = {"ill": "Ill", "sex": {"label": "Sex", "levels": {2: "Women", 1: "Men"}}, "race": {"levels": {0: TRICK}}}
    keys = {"describe": ["mean(ill)", "mean(income)", "quantile(income, 0.5)"], **BOOK}
    keys["map"] = {"file": "states.geojson", "by": "state"}
    more = {"labels": labels, "report": {"suppress": {"min_n": 50}}, "contrasts": {"gap": GAP}}
    run(written(folder, simulated(), keys, **more), folder / "out")
    return svybayes.load(folder / "out" / "health")


def test_the_cells_are_those_of_python_and_no_draws_are_stored(book):
    keys = {"design": DESIGNS["clustered"], "report": {"suppress": {"min_n": 50}}, **BOOK}
    expected = svybayes.describe(simulated(), ["mean(ill)", "mean(income)", "quantile(income, 0.5)"], **keys).cells
    pd.testing.assert_frame_equal(book.cells[expected.columns], expected.assign(analysis="book"), check_dtype=False)
    assert set(book.cells.state) == set(STATES) and book.cells.year.min() == 2022
    assert book.cells.subgroup_label[book.cells.subgroup == "year=2022, state=10, sex=2"].iloc[0].endswith("Women")
    assert [name for name in book.manifest["files"] if name.startswith("draws/")] == ["draws/contrasts.parquet"]
    assert [text[:30] for text in book.warnings if "unreliable" in text] == ["book: 36 of 216 cells are unre"]
    with pytest.raises(InputError, match="stores them only if it asks"):
        _ = book.replicate_weights
    assert "coordinates" not in (text := json.dumps(book.manifest)) and 'shapes":' not in text


def test_a_withheld_cell_has_no_number_and_nor_has_its_change(book):
    few = book.cells[(book.cells.breakdown == "race") & (book.cells.level == "2")]
    assert few[["mean", "se", "lower", "upper", "population", "change", "change_p"]].isna().all(axis=None)
    assert few.unreliable.str.contains("fewer than 50").all()
    hidden = book.estimates[book.estimates.subgroup.isin(few.subgroup) & (book.estimates.parameter == "mean(income)")]
    page = (book.path / "book.html").read_text()
    assert len(hidden) == 12 and not any(f"{value:.8g}" in page for value in hidden["mean"])


@pytest.mark.slow
def test_draws_and_contrasts_are_made_from_the_run(book):
    assert_same(book.contrast(GAP), book.estimates[book.estimates.parameter == "gap"])
    cell = "year=2024, state=01"
    draws, row = book.draws("book", cell), book.estimates.set_index(["subgroup", "parameter"]).loc[cell, "mean(income)"]
    own = draws.adjusted[draws.parameter == "mean(income)"]
    assert (own.mean(), own.std()) == pytest.approx((row["mean"], row.sd), abs=0.05 * row.se)
    assert np.allclose(book.to_arviz("book", cell).posterior["mean(income)"].values.ravel(), own)
    with pytest.raises(InputError, match="no subgroup 'year=2025, state=01'"):
        book.draws("book", "year=2025, state=01")


@pytest.mark.slow
@pytest.mark.parametrize("design", ["published-about-mean", "calibrated-published-about-full", "calibrated-clustered"])
def test_any_description_can_do_without_stored_draws(tmp_path, design):
    frame = stacked(imputations(survey(), ["real"]))
    keys, data = {"describe": ["mean(real)"], "by": ["sex"], "store_draws": False}, {"files": ["people.parquet"]}
    run(written(tmp_path, frame, keys, design=DESIGNS[design], data=data | IMPUTED), tmp_path / "out")
    stored, gap = svybayes.load(tmp_path / "out" / "health"), "`mean(real)`['sex=1'] - `mean(real)`['sex=0']"
    assert not list((stored.path / "draws").iterdir())
    fitted = svybayes.describe(frame, "mean(real)", by="sex", design=DESIGNS[design], **IMPUTED)
    assert_same(stored.contrast(gap), fitted.contrast(gap))
    assert_same(stored.cells, fitted.estimates)


@pytest.mark.slow
def test_a_model_without_stored_draws_says_so_when_they_are_needed(tmp_path):
    run(written(tmp_path, survey(), {"formula": "real ~ x", "store_draws": False}), tmp_path / "out")
    stored = svybayes.load(tmp_path / "out" / "health")
    assert stored.estimates.se.notna().all() and stored.cells.empty
    for ask in (stored.draws, lambda: stored.contrast("2 * x")):
        with pytest.raises(InputError, match="Remove `store_draws: false`"):
            ask()


@pytest.mark.slow
def test_a_new_rule_of_suppression_reuses_the_cached_cells(tmp_path):
    for rules in (False, {"min_n": 400}):
        run(written(tmp_path, simulated(), {"describe": ["mean(ill)"], **BOOK}, report={"suppress": rules}), tmp_path)
    assert manifest(tmp_path / "health" / "latest")["fits"][0]["cached"]
    stored = svybayes.load(tmp_path / "health")
    assert (stored.cells["mean"].isna() == (stored.cells.n < 400)).all() and stored.estimates["mean"].notna().all()


@pytest.mark.slow
def test_the_workbook_lists_its_sheets_and_they_share_a_layout(book):
    sheets = openpyxl.load_workbook(book.path / "tables.xlsx")
    assert [row[0] for row in sheets["Contents"].values][2:] == sheets.sheetnames[1:]
    rows = [list(sheets[f"Indicator {k}"].values)[3:] for k in (1, 2, 3)]
    assert [row[:4] for row in rows[0]] == [row[:4] for row in rows[2]] and rows[0][0] == rows[1][0]
    table = pd.DataFrame(rows[0][1:], columns=rows[0][0]).set_index(["Year", "State", "Level"])
    cell = book.cells.set_index(["subgroup", "parameter"]).loc["year=2024, state=01, sex=2", "mean(ill)"]
    found = table.loc["2024", "01", "Women"][["Estimate", "Change", "p-value"]]
    assert found.tolist() == pytest.approx(cell[["mean", "change", "change_p"]].tolist())
    assert not any(one.data_type == "f" for sheet in sheets for row in sheet.iter_rows() for one in row)


def lines(page):
    return page.locator("#cells tbody tr").evaluate_all("rows => rows.map(r => [...r.cells].map(c => c.innerText))")


@pytest.mark.slow
def test_a_reader_goes_from_the_report_to_a_map_and_a_chart_by_keyboard(browser, book):
    page = opened(browser, book.path / "report.html", 390)
    page.get_by_role("link", name="Open the book").press("Enter")
    page.wait_for_selector("svg.map")
    assert page.locator("svg.map path").count() == 5 and [line[0] for line in lines(page)] == STATES
    cell = book.cells.set_index(["subgroup", "parameter"]).loc["year=2024, state=01", "mean(ill)"]
    assert lines(page)[0][1].startswith(f"{cell['mean']:.1%}") and lines(page)[0][2] == f"▲ +{100 * cell.change:.1f}"
    page.get_by_label("Indicator").focus()
    for key in ("Tab", "ArrowDown", "Tab", "ArrowDown"):  # the first state, by sex
        page.keyboard.press(key)
    assert [line[:2] for line in lines(page)][2:4] == [["Women", "2024"], ["Men", "2022"]]
    assert page.locator("svg.time circle").count() == 6
    page.get_by_label("Only real changes").press("Space")
    own = book.cells[(book.cells.state == "01") & (book.cells.breakdown == "sex") & (book.cells.label == "Ill")]
    assert len(lines(page)) == (own.change_p < 0.05).sum() >= 2
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.slow
def test_the_page_keeps_text_as_text_and_downloads_what_is_published(browser, book):
    page = opened(browser, book.path / "book.html")
    page.locator("#by-1").select_option(label="02")
    page.locator("#breakdown").select_option(label="Race")
    assert lines(page)[0][0] == TRICK and not page.locator("img").count()
    assert lines(page)[-1][2].startswith("–") and "fewer than 50" in page.locator("#reasons").inner_text()
    found = []
    for button in ("Download this table", "Download every cell"):
        with page.expect_download() as download:
            page.get_by_role("button", name=button).click()
        found.append(list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())))
    assert (len(found[0]), len(found[1])) == (9, len(book.cells))
    assert {row["state"] for row in found[1]} == {"01", "02", "10", "'=cmd()"}
    means = sorted(float(row["mean"]) for row in found[1] if row["mean"])
    assert means == pytest.approx(sorted(book.cells["mean"].dropna()))
