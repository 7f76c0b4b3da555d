"""Whatever a formula says, it gives a model or a clear refusal, in bounded time and memory."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from fitting_methods import built
from hypothesis import given, settings
from hypothesis import strategies as st

from svybayes.errors import InputError
from svybayes.models.contrasts.syntax import parse_contrast

ROWS = np.arange(60)
FRAME = pd.DataFrame({"y": np.sin(ROWS**2), "x": np.cos(ROWS), "n": ROWS % 7, "g": np.array(list("abc"))[ROWS % 3]})
FRAME["o"] = pd.Categorical(np.array(["low", "mid", "high"])[ROWS // 20], ["low", "mid", "high"], ordered=True)
FUNCTIONS = "I C log exp scale center poly bs cr rcs s offset strata Surv cbind minimum contr.treatment np.log"
ATOMS = st.sampled_from(
    ["x", "n", "g", "o", "y", "`x`", "0", "1", "3", "2.5", "-1", "1e400", "'a'", "'mid'", "[1, 2, 4]"]
)
OPERATORS = st.sampled_from(
    ["+", "+", "-", "*", ":", "/", "**", "^", "|", "||", "&", "%", "//", ">", "==", "%in%", "~"]
)
KEYWORDS = st.sampled_from(["", "", "df=", "k=", "knots=", "degree=", "base=", "levels=", "raw=", "_state=", "spans="])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda part: (
        st.builds("{} {} {}".format, part, OPERATORS, part)
        | st.builds("({})".format, part)
        | st.builds("{}({})".format, st.sampled_from(FUNCTIONS.split()), part)
        | st.builds("{}({}, {}{})".format, st.sampled_from(FUNCTIONS.split()), part, KEYWORDS, part)
    ),
    max_leaves=6,
)
NOISE = st.text("xyng01 +-*:/|~()[]{}`'\",.=<>^%_\\\n\0é", max_size=14)


@pytest.mark.slow
@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.just("y") | EXPRESSIONS, EXPRESSIONS | NOISE)
def test_any_formula_gives_finite_columns_or_a_clear_refusal(left, right):
    try:
        problem = built(FRAME, f"{left} ~ {right}")
    except InputError as error:
        assert len(str(error).split()) > 5
    else:
        assert np.isfinite(problem.columns.fixed).all()
        assert np.allclose(
            problem.model.predictor.columns(problem.frame).take(problem.merged_source).fixed, problem.columns.fixed
        )


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS | NOISE)
def test_any_contrast_gives_numbers_or_a_clear_refusal(text):
    try:
        contrast = parse_contrast(text)
    except InputError as error:
        assert len(str(error).split()) > 3
    else:
        with np.errstate(all="ignore"):
            assert contrast.compute(dict.fromkeys(contrast.references, np.ones(3))).shape == (3,)


CAPPED = """
import resource, sys
import numpy as np, pandas as pd
import svybayes.api
frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 41)), columns=["y", *(f"v{k}" for k in range(40))])
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for formula in sys.argv[1:]:
    try:
        svybayes.fit(frame, formula)
    except svybayes.InputError as error:
        print(" ".join(str(error).split()))
"""
SUM = " + ".join(f"v{k}" for k in range(40))
UNBOUNDED = {
    "bs(v0, df=900):bs(v1, df=900)": "too many columns",
    "bs(v0, df=90):bs(v1, df=90):bs(v2, df=90)": "the limit is 1,000",
    f"({SUM})**5": "too many terms",
    "*".join(f"v{k}" for k in range(30)): "too many terms",
    f"({SUM}):({SUM}):({SUM}):({SUM})": "too many terms",
    "I(v0 * I(9)**I(9)**I(9))": "too large",
    "C(v0):C(v1)": "3,000 levels",
    "C(v0 // 0.02):C(v1 // 0.02)": "the limit is 1,000",
    f"I({'-' * 3000}v0)": "cannot be read|operations deep",
    " + ".join(["v0"] * 4000): "characters",
    " + ".join(f"(1 | v{k})" for k in range(40)): "group terms",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_formulas_without_bound_are_refused_under_caps_on_memory_and_time():
    asked = {f"y ~ {terms}": message for terms, message in UNBOUNDED.items()}
    done = subprocess.run([sys.executable, "-c", CAPPED, *asked], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for said, message in zip(done.stdout.splitlines(), asked.values(), strict=True):
        assert any(words in said for words in message.split("|")), said
