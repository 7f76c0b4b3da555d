"""One real run with most kinds of table and figure, whose labels are as awkward as users' can be."""

import numpy as np
import pytest
from running import run, write_study, write_survey

from svybayes import load

FORMULA = '=HYPERLINK("x") <b>$&</b>'


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    survey = write_survey(folder)
    random = np.random.default_rng(5)
    survey["sex"], survey["group"] = random.integers(1, 3, 600), random.integers(1, 4, 600)
    survey["high"] = (survey.y + random.normal(0, 3, 600) > 1).astype(int)
    survey["time"], survey["died"] = random.exponential(5, 600).round(1) + 0.1, random.integers(0, 2, 600)
    survey.loc[:9, "y"] = np.nan
    survey.to_csv(folder / "survey.csv", index=False)
    quantities, model = ["mean(y)", "mean(high)", "share(group)"], {"family": "bernoulli", "domain": "x > -2"}
    analyses = [
        {"name": "everyone", "describe": quantities},
        {"name": "sexes", "describe": quantities, "by": ["sex"]},
        {"name": "crude", "formula": "high ~ C(group)", **model},
        {"name": "adjusted", "formula": "high ~ C(group) + x", "margins": ["group"], "curves": ["x"], "checks": True}
        | model,
        {"name": "survival", "formula": "Surv(time, died) ~ strata(sex)", "family": "cox", "times": [5]},
    ]
    labels = {
        "sex": {"label": "Sex", "levels": {"2": "Women", "1": "Men"}},
        "group": {"label": "Diet", "levels": {"3": "Vegan", "1": "Mixed", "2": FORMULA}},
        "high": "High score",
        "x": "Dose (mg)",
        "y": "Score",
        "time": "Years",
        "gap": "Women minus men",
    }
    contrasts = {"gap": "`mean(high)`['sexes', 'sex=2'] - `mean(high)`['sexes', 'sex=1']"}
    run(write_study(folder, analyses, title="A simulated study", labels=labels, contrasts=contrasts), folder / "out")
    return load(folder / "out" / "small")


@pytest.fixture
def awkward():
    return FORMULA
