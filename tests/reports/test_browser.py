"""The report as a browser lays it out, on a phone, at a desk and on paper."""

import re
from pathlib import Path

import pytest
from browsing import opened
from running import run, svybayes, write_study, write_survey

from svybayes import load

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("width", [360, 1280])
def test_the_first_screen_has_an_estimate_and_nothing_runs_off_the_side(browser, published, width):
    page = opened(browser, published.path, width)
    first = page.locator(".headlines li").first
    assert re.search(r"\d \(\S+ to \S+\)", first.inner_text())
    assert first.bounding_box()["y"] < 400
    assert not re.search(r"C\(group\)|\[T\.|sex=\d|x > -2", page.locator("main").inner_text())
    assert not page.get_by_text("Least bulk ESS").first.is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_no_figure_cuts_off_its_text_or_shrinks_it_past_reading(browser, published):
    page = opened(browser, published.path, 360)
    faults = page.evaluate(
        """[...document.querySelectorAll('.chart svg text')].filter(text => {
            const own = text.getBoundingClientRect(), all = text.ownerSVGElement.getBoundingClientRect();
            const out = [all.left - own.left, own.right - all.right, all.top - own.top, own.bottom - all.bottom];
            const {a, b} = text.getScreenCTM();
            return Math.max(...out) > 1 || parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b) < 7;
        }).map(text => text.textContent)"""
    )
    assert page.locator(".chart svg").count() >= 8
    assert faults == []


def test_the_nhanes_brief_prints_on_four_pages_or_fewer(browser, shared, tmp_path):
    run(Path(__file__).parents[1] / "reference/studies/nhanes-brief.yaml", tmp_path, "--data-dir", shared / "data")
    page = opened(browser, tmp_path / "nhanes-brief" / "latest")
    assert "Obesity: 39.8%" in page.locator(".headlines").inner_text()
    for paper in ("A4", "Letter"):
        assert 1 <= len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) <= 4


def test_runs_are_reached_by_clicks_and_links_survive_a_promotion(browser, tmp_path):
    def click(name, exact=False):
        page.get_by_role("link", name=name, exact=exact).first.click()

    means, out = {"name": "means", "describe": ["mean(y)"], "by": ["region"]}, tmp_path / "out"
    study = write_study(tmp_path, [means], expect={"largest_shift": 5})
    for shift, code in ((0, 0), (0.2, 0), (5, 1)):
        write_survey(tmp_path, shift)
        run(study, out, code=code)
    good, (held,) = (out / "small" / "latest").resolve(), (out / "small" / "held").iterdir()
    page = browser.new_page(offline=True)
    page.goto((out / "index.html").as_uri())
    click("small", exact=True)
    assert page.locator("tbody tr").count() == 3 and page.locator("tr.latest").get_attribute("id") == good.name
    assert "Estimates: 2 changed" in page.locator("tr.latest").inner_text()
    page.locator("tbody a").first.click()
    assert "Do not quote it" in page.inner_text("main")
    click("last good report")
    assert good.name in page.inner_text(".stamp") and "Inputs: survey.csv" in page.inner_text(".changes")
    assert "latest" not in page.inner_text("main").casefold()
    for name, file in {"Word": "tables.docx", "Excel": "tables.xlsx"}.items():
        with page.expect_download() as download:
            click(name)
        assert download.value.path().read_bytes() == (good / file).read_bytes()
    click("Figure 1 as SVG")
    assert page.locator("svg text").count() > 2
    page.go_back()
    click("Parquet documentation")
    assert "sd_unadjusted" in page.inner_text("main")

    svybayes("promote", held)
    page.goto((held / "report.html").as_uri())
    assert "promoted" in page.inner_text(".stamp")
    click("All runs of this study")
    assert page.locator("tbody tr").count() == 3 and page.locator("tr.latest").get_attribute("id") == held.name


def test_every_area_is_in_a_table_that_sorts_searches_and_shows_that_it_scrolls(browser, tmp_path):
    survey = write_survey(tmp_path)
    survey["area"] = [f"Área {k % 96 + 1}" for k in range(600)]
    survey.assign(y=survey.y + 20 * (survey.area == "Área 96")).to_csv(tmp_path / "survey.csv", index=False)
    survey[["area"]].drop_duplicates().assign(people=1000).to_csv(tmp_path / "areas.csv", index=False)
    areas = {"by": "area", "population": "areas.csv", "count": "people"}
    analysis = {"name": "areas", "method": "fay-herriot", "formula": "y ~ 1", "areas": areas}
    run(write_study(tmp_path, [analysis]), tmp_path / "out")
    page = opened(browser, tmp_path / "out" / "small" / "latest", 360)
    table, names = page.locator(".sortable"), page.locator(".sortable tr.row:visible th")
    ranked = load(tmp_path / "out" / "small").areas.query("scale == 'area'").sort_values("mean").area.tolist()
    for order in (ranked, ranked[::-1]):
        table.get_by_role("button", name="Estimate (").click()
        assert names.all_inner_texts() == order
    assert len(ranked) == 96 and ranked[-1] == "Área 96"
    table.get_by_role("button", name="Area").click()
    table.get_by_role("searchbox").fill("area 9")
    assert names.all_inner_texts() == [f"Área {k}" for k in (9, *range(90, 97))]
    hint = "getComputedStyle(document.querySelector('.sortable .scroll'), '::before').visibility"
    page.wait_for_function(f"() => {hint} == 'visible'")
    page.set_viewport_size({"width": 1280, "height": 700})
    page.wait_for_function(f"() => {hint} == 'hidden'")
