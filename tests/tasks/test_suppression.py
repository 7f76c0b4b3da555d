"""An office's own rules of suppression, and what rests on a withheld estimate."""

import numpy as np
import pytest
from running import run, write_study, write_survey

from svybayes import load
from svybayes.errors import InputError
from svybayes.study.section import parse
from svybayes.study.sections.presentation import Report

BOOK = {"name": "book", "describe": ["mean(level)", "mean(noisy)", "mean(rare)", "mean(never)"], "by": "size"}
CONTRASTS = {"gap": "`mean(level)`['size=large'] - `mean(level)`['size=small']"}


def published(folder, suppress):
    survey, row = write_survey(folder), np.arange(600)
    survey = survey.assign(size=np.where(row % 15 == 0, "small", "large"), level=100 + row % 7, never=0)
    survey.assign(noisy=row % 11 - 5.01, rare=(row % 100 == 1) * 1).to_csv(folder / "survey.csv", index=False)
    run(write_study(folder, [BOOK], report={"suppress": suppress}, contrasts=CONTRASTS), folder / "out")
    found = load(folder / "out" / "small")
    rows = found.estimates.fillna({"subgroup": ""}).set_index(["subgroup", "parameter"])
    return found, rows["unreliable"].fillna("")


def test_an_office_s_rules_replace_the_standards_and_withhold_what_rests_on_a_cell(tmp_path):
    found, why = published(tmp_path, {"min_n": 50, "max_rse": 0.9})
    assert why["size=large", "mean(level)"] == why["size=large", "mean(rare)"] == ""
    assert why["size=small", "mean(level)"] == "fewer than 50 respondents"
    assert why["size=large", "mean(noisy)"] == "relative standard error over 90%"
    assert why["size=large", "mean(never)"] == "no relative standard error"
    assert "mean(level)" in why["", "gap"]
    text = " ".join(str(found.summary()).split())
    assert "Withheld as unreliable: fewer than 50 respondents" in text and "Withheld as unreliable: it rests on" in text
    page = " ".join((tmp_path / "out" / "small" / "latest" / "report.html").read_text().split())
    assert "fewer than 50 respondents or a relative standard error over 90% are withheld" in page
    assert "NCHS" not in page


def test_the_standards_can_be_kept_beside_the_rules(tmp_path):
    _, why = published(tmp_path, {"min_n": 30, "nchs": True})
    assert why["size=large", "mean(never)"] == "no events"
    assert why["size=small", "mean(level)"] == why["", "gap"] == ""


@pytest.mark.parametrize(
    ("suppress", "message"),
    [({"max_rse": 30}, "write 0.3 for 30%"), ({"minn": 5}, "min_n"), ({}, "no rule"), ("often", "boolean")],
)
def test_bad_rules_are_refused(suppress, message):
    with pytest.raises(InputError, match=message) as error:
        parse(Report, {"suppress": suppress}, "report")
    assert str(error.value).count("suppress") == 1
