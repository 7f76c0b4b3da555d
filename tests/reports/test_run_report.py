"""The page, from fits that are made up, so that their odd cases cost no sampling."""

import re
from html.parser import HTMLParser
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from made_fits import LOGISTIC, made_curve, made_fit, made_manifest

from svybayes.reports.report import Report
from svybayes.reports.writing import write_reports

WEIGHT = np.repeat([1.0, 3.0], 500)


class Page(HTMLParser):
    def __init__(self, fits, analyses=None, **manifest):
        super().__init__()
        self.tags, self.parts = [], []
        with TemporaryDirectory() as folder:
            write_reports(
                Path(folder), Report.of_results(made_manifest(fits, analyses, **manifest), fits), fits, WEIGHT
            )
            self.html = Path(folder, "report.html").read_text()
        self.feed(self.html)
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.parts.append(data)

    def find(self, tag, style=None):
        return [attrs for name, attrs in self.tags if name == tag and style in (None, attrs.get("class"))]


def test_a_logistic_fit_shows_odds_ratios_in_words_and_keeps_its_keys_for_the_diagnostics():
    fit = made_fit(ratio="odds ratio")
    labels = {
        "labels": {"AGE": "Age in decades", "race": "Race"},
        "value_labels": {"race": {"1": "White", "2": "Black"}},
    }
    findings, _, diagnostics = Page([fit], **labels).text.partition("Diagnostics, and every parameter")
    assert "Age in decades 1.65 (1.49 to 1.82) Race White Reference Black 0.90 (0.61 to 1.35)" in findings
    assert "in the data 1,000 Excluded Outside the population 70 Missing a variable 30 Analysed 900" in findings
    assert fit.methods in findings
    assert "C(race)" not in findings and "Intercept" not in findings
    assert "Intercept -1.00 -1.20 to -0.80 0.10 4.00" in diagnostics
    assert "Kish's design effect from unequal weights 1.25" in diagnostics
    assert "normal(0, 2.5)" in diagnostics


def test_forest_bars_stand_where_the_numbers_say():
    page = Page([made_fit(parameters={"x": ("coefficient", 2.0, 0.5)})])
    (bar,), (before,), (point,) = page.find("line", "after"), page.find("line", "before"), page.find("circle")
    null = page.find("line", "null")[-1]
    zero, lower, mean, upper = (float(at[:-1]) for at in (null["x1"], bar["x1"], point["cx"], bar["x2"]))
    assert np.array([lower - zero, upper - zero]) / (mean - zero) == pytest.approx([0.5, 1.5], abs=0.01)
    assert (float(before["x2"][:-1]) - float(before["x1"][:-1])) / (upper - lower) == pytest.approx(0.5, abs=0.06)


def test_the_findings_come_first_then_the_warnings_tables_sample_methods_and_diagnostics():
    text = Page([made_fit(notes=("A note.",))], warnings=["Stratum 9 is lonely."]).text
    parts = [
        "Findings",
        "0.500 (0.400",
        "9 is lonely",
        "Table 1",
        "Who was analysed",
        "Methods",
        "A note.",
        "Provenance",
    ]
    assert sorted(parts, key=text.index) == parts


def test_users_text_stays_text_and_the_page_needs_no_other_file():
    odd = '<b id="odd">&amp; $\\frac$ {{ 7*7 }}</b>'
    fit = made_fit(
        parameters={odd: ("coefficient", 1.0, 0.1), f"{odd}2": ("coefficient", 1.0, 0.1)},
        subgroup=odd,
        curves=made_curve(name=odd, subgroup=odd),
        rows={"unreliable": odd},
        variables={odd: ("x",)},
        methods=odd,
        warnings=(odd,),
        notes=(odd,),
    )
    page = Page([fit], {"model": {"formula": odd, "domain": odd}}, warnings=[odd], labels={"x": odd}, notice=odd)
    assert page.text.count(odd) > 12
    assert not [attrs for _, attrs in page.tags if attrs.get("id") == "odd" or "src" in attrs]
    assert all(re.fullmatch(r"[\w./#-]+", link["href"]) and link["href"][0] != "/" for link in page.find("a"))
    assert not page.find("script") + page.find("link")


def test_a_failed_fit_shows_its_traces_and_none_of_its_estimates():
    page = Page([made_fit(parameters={"x": ("coefficient", 0.4321, 0.001)}, problems=["R-hat is 1.4."])])
    assert "This run failed" in page.text
    assert "model: R-hat is 1.4." in page.text
    assert "0.4321" not in page.text
    assert page.find("path", "chain c3")
    assert not page.find("circle")


def test_no_degrees_of_freedom_gives_no_interval_and_no_bar():
    page = Page([made_fit(df=0, ratio="odds ratio")])
    assert "No interval: the design has 0 degrees of freedom here." in page.text
    assert "Findings" not in page.text
    assert not page.find("line", "after") + page.find("line", "before")
    assert not re.search(r"\bnan\b|<NA>|\bNone\b", page.html)


@pytest.mark.parametrize(("df", "regions"), [(15, True), (2, False)])
def test_joint_regions_need_as_many_degrees_of_freedom_as_coefficients(df, regions):
    text = Page([made_fit(df=df)]).text
    assert ("Joint 95% regions" in text) == regions
    assert ("No joint regions" in text) != regions


def test_a_mixed_model_shows_its_extreme_groups_and_what_was_not_adjusted():
    effects = {f"county[{i}]": ("group-effect", i / 100, 0.1) for i in range(892)}
    derived = {"m1": ("margin", 0.2, 0.01), "d": ("difference", 0.1, 0.01), "r": ("ratio", 1.5, 0.1)}
    page = Page([made_fit(parameters=LOGISTIC | effects | derived, curves=made_curve())])
    assert "The 5 lowest and 5 highest of 892" in page.text
    assert "county[891] not design-adjusted" in page.text
    assert "county[400]" not in page.text
    for heading in ("Population-averaged predictions", "Differences between", "Ratios of", "y, by age"):
        assert heading in page.text
    assert len(page.html) < 120_000


def test_fifty_subgroups_share_a_table_and_their_warnings():
    fits = [
        made_fit(
            parameters={"mean": ("mean", 0.2 + i / 100, 0.01)},
            subgroup=f"state={i}",
            warnings=("Few PSUs.",),
            rows={"unreliable": "df under 8" if i == 49 else None},
        )
        for i in range(50)
    ]
    page = Page(fits, value_labels={"state": {"1": "Alabama"}})
    assert page.text.count("Few PSUs.") == 1
    assert "Alabama 900 0.210 (0.190 to 0.230)" in page.text
    assert "State 49 900 0.690 a (0.670 to 0.710)" in page.text
    assert "from 0.200 (0.180 to 0.220) for state 0 to 0.680 (0.660 to 0.700) for state 48; 1 flagged" in page.text
    assert len(page.html) < 150_000


@pytest.mark.slow
def test_fifty_analyses_start_folded_and_stay_small():
    page = Page([made_fit(f"model-{i}", draws=1000) for i in range(50)])
    sections = page.find("details", "section")
    assert len(sections) == 50
    assert not any("open" in section for section in sections)
    assert len(page.html) < 1_500_000


def test_an_unweighted_twin_is_compared_in_standard_errors():
    fits = [
        made_fit("weighted", {"age": ("coefficient", 0.5, 0.05)}),
        made_fit("plain", {"age": ("coefficient", 0.65, 0.01)}),
        made_fit("other-domain", {"age": ("coefficient", 0.9, 0.05)}),
    ]
    text = Page(fits, {"plain": {"method": "unweighted"}, "other-domain": {"domain": "age > 1"}}).text
    assert "age 0.500 0.650 0.050 +3.0" in text
    assert "plain against other-domain" not in text


def test_constant_draws_and_huge_ratios_still_render():
    parameters = {"fixed": ("coefficient", 1.0, 0.0), "huge": ("coefficient", 900.0, 300.0)}
    page = Page([made_fit(parameters=parameters, ratio="odds ratio")])
    assert "∞" in page.text
    assert not re.search(r"\bnan\b|\binf\b", page.html)


def test_two_degrees_of_freedom_are_marked_on_the_line():
    text = Page([made_fit(parameters={"x": ("coefficient", 0.5, 0.1)}, df=2)]).text
    assert "x df is 2 0.50 0.30 to 0.70" in text


def test_margins_are_labelled_with_their_levels_and_their_gap_is_in_points():
    parameters = {
        "margin(sex=2)": ("margin", 0.3, 0.01),
        "difference(sex=2 vs 1)": ("difference", -0.05, 0.01),
        "ratio(sex=2 vs 1)": ("ratio", 1.5, 0.1),
    }
    words = {"labels": {"sex": "Sex"}, "value_labels": {"sex": {"1": "M", "2": "F"}}}
    text = Page([made_fit(parameters=parameters)], {"model": {"family": "bernoulli"}}, **words).text
    assert "Sex F 30.0% (28.0 to 32.0) F minus M −5.0 pp (−7.0 to −3.0) F relative to M 1.50 (1.30 to 1.70)" in text


def test_a_withheld_estimate_is_nowhere_on_the_page():
    fits = [
        made_fit(parameters={"mean": ("mean", share, 0.01)}, subgroup=f"state={i}", rows={"unreliable": why})
        for i, (share, why) in enumerate([(0.25, None), (0.777, "few events")])
    ]
    analyses = {"model": {"family": "bernoulli"}}
    assert "77.7" in Page(fits, analyses).text
    text = Page(fits, analyses, sections={"report": {"suppress": True}}).text
    assert "25.0%" in text and "Withheld as unreliable" in text
    assert not re.search(r"77\.7|0\.777|75\.7|79\.7", text)
