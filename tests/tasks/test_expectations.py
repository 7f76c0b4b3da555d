"""What a study expects of its rows, in `check` and in a run, and levels that nobody expected."""

import pytest
from running import run, svybayes, write_study, write_survey

from svybayes import load

MEANS = {"name": "means", "describe": ["mean(y)", "mean(sex)"], "by": ["region"]}


def deliver(folder, **changes):
    survey = write_survey(folder).assign(sex=[1, 1, 2] * 200, age=40, income=1.5)
    for name, (rows, value) in changes.items():
        survey[name] = survey[name].mask(survey.index < rows, value)
    survey.to_csv(folder / "survey.csv", index=False)


@pytest.mark.slow
def test_check_and_a_run_find_the_same_broken_expectations(tmp_path):
    expect = {"levels": {"sex": [1, 2]}, "missing": {"income": 0.2}, "rules": ["age >= 18", "income > 0"], "rows": 5}
    deliver(tmp_path, sex=(7, 9), income=(150, None), age=(3, 17))
    study = write_study(tmp_path, [MEANS], expect=expect)
    for printed in (svybayes("check", study, code=1), run(study, tmp_path / "out", code=1)):
        assert "sex has the level '9' on 7 rows, and the study expects only 1, 2." in printed
        assert "income is missing on 150 rows (25.0%)" in printed
        assert "The rule age >= 18 is false on 3 rows" in printed and "income > 0" not in printed
        assert "The number of rows is 600" in printed
    assert not (tmp_path / "out" / "small" / "latest").exists()
    deliver(tmp_path, sex=(7, None), income=(120, None))
    assert "is valid" in svybayes("check", write_study(tmp_path, [MEANS], expect=expect | {"rows": 600}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expect", "message"),
    [
        ({"levels": {"sx": [1]}}, "'sx'"),
        ({"missing": {"income": 20}}, "expect.missing.income"),
        ({"rules": ["age + 1"]}, "is not true or false"),
        ({"rules": ["age >"]}, "expect.rules"),
    ],
)
def test_a_mistake_in_an_expectation_is_bad_input(tmp_path, expect, message):
    deliver(tmp_path)
    assert message in svybayes("check", write_study(tmp_path, [MEANS], expect=expect), code=2)


@pytest.mark.slow
def test_a_new_level_is_warned_of_unasked_and_once(tmp_path):
    deliver(tmp_path)
    run(study := write_study(tmp_path, [MEANS]), out := tmp_path / "out")
    deliver(tmp_path, sex=(2, 9), region=(1, "North "), y=(1, 99.5))
    run(study, out)
    found = [one for one in load(out / "small").manifest["findings"] if one["code"] == "new-levels"]
    assert {one["subject"][0]: one["values"]["rows"] for one in found} == {"sex": 2, "region": 1}
    assert "which the last published run did not have" in (out / "small" / "latest" / "report.html").read_text()
    assert "did not have" not in run(study, out)
