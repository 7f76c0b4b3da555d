"""Contrasts over parameters, subgroups and analyses, through the command and on the run that it publishes."""

import json

import numpy as np
import pytest
from cohort import R, assert_agrees, cohort
from fitting_methods import CLUSTERED
from running import run
from running import svybayes as command
from scipy import stats

import svybayes
from svybayes.errors import InputError
from svybayes.models.contrasts.syntax import parse_contrast

ANALYSES = [
    {"name": "crude", "formula": "y ~ x", "compare": "true"},
    {"name": "adjusted", "formula": "y ~ x + C(sex)", "compare": "true"},
    {"name": "apart", "formula": "y ~ x", "by": "sex", "compare": "false"},
    {"name": "races", "describe": "mean(yes)", "by": "race"},
    {"name": "ages", "describe": "mean(y)", "by": "band"},
]
CONTRASTS = {
    "change": "x['adjusted'] - x['crude']",
    "gap": "`mean(yes)`['race=b'] - `mean(yes)`['race=a']",
    "relative": "`mean(yes)`['race=b'] / `mean(yes)`['race=a']",
    "trend": "20 * trend(`mean(y)`, 'band')",
    "modified": "x['sex=2'] - x['sex=1']",
}


def study(folder, contrasts):
    cohort().to_csv(folder / "cohort.csv", index=False)
    derive = {"band": "CASE WHEN age < 40 THEN '20-39' WHEN age < 60 THEN '40-59' WHEN age < 80 THEN '60-79' END"}
    keys = {"name": "s", "data": {"files": "cohort.csv"}, "derive": derive, "design": CLUSTERED, "analyses": ANALYSES}
    (folder / "s.yaml").write_text(json.dumps(keys | {"contrasts": contrasts}))
    return folder / "s.yaml"


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contrasts")
    run(study(folder, CONTRASTS), folder / "out")
    return svybayes.load(folder / "out" / "s")


@pytest.mark.slow
def test_published_contrasts_match_r(published):
    rows = published.estimates.query("analysis == 'contrasts'").set_index("parameter")
    assert_agrees(rows, R["contrasts"], spread=0.05)
    row = rows.loc["modified"]
    assert row.p_above_zero == pytest.approx(stats.t.cdf(row["mean"] / row.se, 40), abs=0.02)
    assert published.table("comparison")[["analysis", "set"]].to_numpy().tolist() == [
        ["crude", "models"],
        ["adjusted", "models"],
    ]


@pytest.mark.slow
def test_a_loaded_run_gives_what_the_study_gave(published):
    columns = ["mean", "se", "lower", "upper", "p_above_zero"]
    expected = published.estimates.query("analysis == 'contrasts'")[columns]
    assert np.allclose(published.contrast(CONTRASTS)[columns], expected)
    each = published.contrast("x['apart'] - x['crude']")
    assert each["subgroup"].tolist() == ["sex=1", "sex=2"]
    intercept = published.estimates.query("analysis == 'crude'").iloc[0]
    predicted = published.predict({"x": 0}, analysis="crude").iloc[0]
    assert predicted.tolist() == pytest.approx(intercept[["mean", "se", "lower", "upper"]].tolist())


@pytest.mark.slow
def test_a_joint_region_is_hotellings(published):
    test = published.tests.query("analysis == 'adjusted' and term == 'C(sex)'").iloc[0]
    one = published.joint_region("C(sex)[T.2]")
    assert np.log(one.p_value(0)) == pytest.approx(np.log(test.p_value), rel=0.05)
    both = published.joint_region(["x['adjusted']", "C(sex)[T.2]"])
    assert both.limit == pytest.approx(stats.f.ppf(0.95, 2, 39) * 80 / 39)
    assert both.contains(both.centre) and not both.contains(both.intervals["upper"] + 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("`mean(yess)` * 2", "Did you mean 'mean(yes)'"),
        ("x * 2", "is in the analyses"),
        ("x['crud']", "Did you mean 'crude'"),
        ("x['sex=3']", "has no subgroup sex=3"),
        ("trend(`mean(yes)`, 'race')", "Number them in `derive`"),
        ("`mean(yes)` - `mean(y)`", "by different subgroups"),
    ],
)
def test_check_refuses_a_contrast_before_any_sampling(tmp_path, text, message):
    assert message in " ".join(command("check", study(tmp_path, {"bad": text}), code=2).split())


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "(lambda: x)()",
        "[x for x in 'ab']",
        "x if x else 1",
        "mean(y)",
        "1 + 2",
        "x * 1e999",
        "-" * 200 + "x",
        "x[0]",
    ],
)
def test_a_contrast_is_arithmetic_and_nothing_else(text):
    with pytest.raises(InputError):
        parse_contrast(text)
