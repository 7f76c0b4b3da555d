"""The report as a browser lays it out, on a phone, at a desk and on paper."""

import re

import pytest
from browsing import opened
from running import run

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
    run(shared / "reference" / "nhanes-brief.yaml", tmp_path, "--data-dir", shared / "data")
    page = opened(browser, tmp_path / "nhanes-brief" / "latest")
    assert "Obesity: 39.8%" in page.locator(".headlines").inner_text()
    for paper in ("A4", "Letter"):
        assert 1 <= len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) <= 4
