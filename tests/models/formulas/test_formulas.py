"""Formulas, and what a formula from a web form must not be able to do."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from svybayes.errors import InputError
from svybayes.models.formulas.model_matrix import model_matrix, typed
from svybayes.models.formulas.parsing import parse_formula
from svybayes.models.regression.predictors.predictor import merge_rows


def names(text, frame):
    formula = parse_formula(text)
    return model_matrix(formula.fixed, typed(frame, [formula])).names


def test_every_kind_of_term_is_found():
    formula = parse_formula("log(y) ~ a * C(b) + s(x, k=10, order=2) + offset(log(t)) + (1 + a | g/h) + (a || `k 2`)")
    assert formula.columns == ["y", "a", "b", "x", "t", "g", "h", "k 2"]
    assert [(g.name, g.correlated) for g in formula.groups] == [("g", True), ("g:h", True), ("k 2", False)]
    assert [(s.name, s.bases, s.order) for s in formula.splines] == [("s(x)", 10, 2)]
    assert [str(term) for term in formula.fixed.formula] == ["1", "a", "C(b)", "a:C(b)"]


def test_responses():
    assert parse_formula("Surv(t, d) ~ x").survival
    for text in ("cbind(a, b) ~ x", "a + b ~ x"):
        assert [response.name for response in parse_formula(text).responses] == ["a", "b"]
    assert parse_formula("in.sub ~ (1 | g)").columns == ["in.sub", "g"]


def test_parameter_names():
    frame = pd.DataFrame({"y": 0, "r": [1.0, 2.0, 2.5, 1.0], "t": list("baba"), "b": [True, False, True, True]})
    assert names("y ~ C(r) + t + b + log(r)", frame) == [
        "Intercept",
        "C(r)[T.2]",
        "C(r)[T.2.5]",
        "t[T.b]",
        "b",
        "log(r)",
    ]
    assert names("y ~ 0 + C(r)", frame) == ["C(r)[1]", "C(r)[2]", "C(r)[2.5]"]
    assert [name[-5:] for name in names("y ~ C(r, contr.treatment(base=2))", frame)[1:]] == ["[T.1]", ".2.5]"]
    assert len(names("y ~ poly(r, 2) + I(t == 'a') + np.sqrt(r):center(b)", frame)) == 5


@pytest.mark.parametrize(
    "text",
    [
        "y ~ __import__('os').getcwd()",
        "y ~ I(open('made-up'))",
        "y ~ {x.__class__}",
        "y ~ np.load('made-up')",
        "y ~ I(np.log.__self__)",
        "y ~ I([c for c in x])",
        "y ~ I((lambda: 1)())",
        "y ~ I(x[0])",
        "y ~ I(__builtins__)",
        "y ~ C(**x)",
        "y ~ I(f'{x}')",
        "y ~ I((z := x))",
        "y ~ I(x == '`') + I(`a' + eval('1') + '`)",
        "eval('1') ~ x",
        "Surv(t, exec('1')) ~ x",
        "y ~ s(eval('1'))",
        "y ~ (eval('1') | g)",
        "y ~ (1 | eval('1'))",
        "y ~ I(x + 9**9**9)",
        "y ~ I('a' * 1000000000)",
        "y ~ I([1] * 1000000000)",
        "y ~ poly(x, 1000000)",
        "y ~ (a + b + c + d + e + f + g + h)**99",
        "y ~ " + " * ".join(f"x{j}" for j in range(30)),
        "y ~ I(" + "(" * 3000 + "x" + ")" * 3000 + ")",
    ],
)
def test_a_formula_cannot_run_code_or_run_forever(text):
    with pytest.raises(InputError):
        parse_formula(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y + x", "needs one ~"),
        ("y ~", "y ~ 1"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ log(x", "unbalanced"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ .", "List the terms"),
        ("y ~ x | g", r"\(1 \| group\)"),
        ("y ~ s(x):z", "interaction"),
        ("y ~ s(x, k=4, order=4)", "above the order"),
        ("y ~ log(a.b)", "backticks"),
        ("y ~ log(x, z)", "takes one value"),
        ("'my y' ~ x", "not quotes"),
    ],
)
def test_slips_get_their_remedy(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((a > 1) + (a > 2))", [0, 1, 2, 2]),
        ("I((a > 1) - (a > 2))", [0, 1, 0, 0]),
        ("I(-(a > 2) * a)", [0, 0, -3, -4]),
        ("I(1 < a < 4)", [0, 1, 1, 0]),
        ("I((a > 1) & (o != 'high'))", [0, 1, 0, 1]),
        ("I(o >= 'mid')", [0, 1, 1, 0]),
        ("I((o > 'low') + (o > 'mid'))", [0, 1, 2, 0]),
        ("exp(a > 3)", [1, 1, 1, np.e]),
    ],
)
def test_comparisons_are_numbers_and_follow_a_categorys_order(term, expected):
    levels = pd.Categorical(["low", "mid", "high", "low"], ["low", "mid", "high"], ordered=True)
    formula = parse_formula(f"~ {term}", response=False)
    frame = typed(pd.DataFrame({"a": [1, 2, 3, 4], "o": levels}), [formula])
    assert model_matrix(formula.fixed, frame).values[:, 1].tolist() == pytest.approx(expected)


def test_products_of_numbers_are_formulaics():
    frame = pd.DataFrame({"y": 0.0, "a": [1.0, 2, 3], "b c": [4.0, -5, 6]})
    for terms in ("a * `b c`", "0 + `b c`:a + a", "1"):
        matrix, theirs = model_matrix(parse_formula(f"y ~ {terms}").fixed, frame), formulaic.model_matrix(terms, frame)
        assert (matrix.names, matrix.values.tolist()) == (list(theirs.columns), theirs.to_numpy().tolist())
        assert matrix.at(frame.iloc[::-1]).tolist() == matrix.values[::-1].tolist()


@pytest.mark.parametrize(
    ("term", "message"),
    [("rcs(a, 4)", r"in 'rcs\(a, 4\)', rcs needs 3 .* 9\]\.$"), ("I(t > 'a')", "text has no order")],
)
def test_a_librarys_complaint_is_given_plainly(term, message):
    with pytest.raises(InputError, match=message):
        names(f"y ~ {term}", pd.DataFrame({"y": 0, "a": [1, 1, 2], "t": list("aba")}))


def test_a_category_of_undefined_values_is_refused():
    with pytest.raises(InputError, match="undefined on 1 rows"):
        names("y ~ C(sqrt(a))", pd.DataFrame({"y": 0, "a": [-1, 1, 4]}))


def test_merged_rows_stand_for_their_originals():
    rows = np.random.default_rng(0).integers(-1, 2, (500, 3)) * 0.5
    first, kind = merge_rows([rows[:, :2], rows[:, 2:]])
    assert len(first) == len(np.unique(rows, axis=0))
    assert (rows[first][kind] == rows).all()
