import numpy as np
import pandas as pd
import pytest
from made_files import values

from svybayes.data.sql import bounded
from svybayes.data.sql.cost import is_cheap
from svybayes.data.sql.doubts import expression_doubts
from svybayes.data.sql.expressions import aggregate, evaluate
from svybayes.data.sql.syntax import checked
from svybayes.errors import InputError
from svybayes.reports.words.findings import say

LEVELS = ["poor", "fair", "good", "it's excellent"]
FRAME = pd.DataFrame(
    {
        "health": pd.Categorical([LEVELS[3], "poor", None, "good", "fair"], LEVELS, ordered=True),
        "before": pd.Categorical(["fair"] * 5, LEVELS, ordered=True),
        "band": pd.cut([5, 25, 105, 9, 50], [0, 10, 100, 1000]),
        "word": ["poor", "good", "fair", "good", "poor"],
        "x": [3.0, 1.0, np.nan, 2.0, 4.0],
    }
)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("health >= 'good'", [True, False, None, True, False]),
        ("'good' > Health AND x > 1.5e0", [False, False, None, False, True]),
        ("health NOT BETWEEN 'fair' AND 'good'", [True, True, None, False, False]),
        ("health > before", [True, False, None, True, False]),
        ("coalesce(health, 'poor') < 'fair'", [False, True, True, False, False]),
        ("CASE WHEN x > 1 THEN health ELSE 'good' END >= 'good'", [True, True, True, True, False]),
        ("least(health, 'good')", ["good", "poor", "good", "good", "fair"]),
        ("min(health) OVER ()", ["poor"] * 5),
        ("rank() OVER (ORDER BY health)", [4, 1, 5, 3, 2]),
        ("band > '(10, 100]'", [False, False, True, False, False]),
        ("CAST(word AS ENUM('poor', 'fair', 'good')) >= 'fair'", [False, True, True, True, False]),
        ("health = 'unheard of' OR health LIKE 'p%'", [False, True, None, False, False]),
    ],
)
def test_ordered_categories_compare_in_their_order(expression, expected):
    assert values(evaluate(FRAME, expression, "domain")) == expected


def test_a_derived_category_keeps_its_order():
    for expression in ("coalesce(health, 'fair')", "word::ENUM('poor', 'fair', 'good', 'it''s excellent')"):
        assert evaluate(FRAME, expression, "derive.h").dtype == FRAME.health.dtype


@pytest.mark.parametrize(
    ("expression", "message"), [("health > 'god'", "They are 'poor', 'fair'"), ("health > band", "different levels")]
)
def test_a_comparison_that_has_no_order_is_refused(expression, message):
    with pytest.raises(InputError, match=message):
        evaluate(FRAME, expression, "domain")


@pytest.mark.parametrize(
    ("expression", "doubt"),
    [
        ("1 + LOG(x)", "base 10"),
        ("ln(x) + log10(x) + log(2, x)", None),
        ("ntile(2) OVER (ORDER BY x)", "weighted_ntile(x"),
        ("rank() OVER (ORDER BY -x DESC)", "rank() takes in the 1 row"),
        ("CASE WHEN x IS NOT NULL THEN ntile(2) OVER (ORDER BY x) END", "ntile() takes in"),
        ("CASE WHEN x IS NOT NULL THEN ntile(2) OVER (PARTITION BY x IS NULL ORDER BY x) END", None),
        ("ntile(2) OVER (ORDER BY word)", None),
        ("x // 2", "floor(a / b)"),
        ("x::INTEGER // 2", None),
        ("word >= 'good'", "alphabetically"),
        ("health >= 'good' AND word >= '2019-01'", None),
    ],
)
def test_doubts(expression, doubt):
    found = expression_doubts(FRAME, expression, "derive.y")
    assert [doubt in say(one) for one in found] == ([True] if doubt else [])


def test_weighted_groups_are_cut_at_the_weighted_quantiles():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.integers(0, 60, 500).astype(float), "w": rng.lognormal(0, 1.5, 500)})
    frame.loc[:49, "x"], frame.loc[50:79, "w"] = np.nan, 0
    known = frame.dropna()
    cuts = np.quantile(known.x, [0.2, 0.4, 0.6, 0.8], weights=known.w, method="inverted_cdf")
    groups = evaluate(frame, "weighted_ntile(x, w, 5)", "derive.q")
    assert groups[:50].isna().all()
    assert groups[50:].tolist() == (1 + np.searchsorted(cuts, known.x)).tolist()
    even = pd.DataFrame({"x": np.arange(10), "w": 0.1})
    assert evaluate(even, "weighted_ntile(x, w, 5)", "derive.q").tolist() == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]


def test_aggregates_give_a_value_a_group():
    groups = np.array([0, 0, 1, 1, 2])
    assert values(aggregate(FRAME, groups, "count(*) + sum(x)", "summarise.n")) == [6, 4, 5]
    assert values(aggregate(FRAME, groups, "max(health)", "summarise.n")) == [LEVELS[3], "good", "fair"]
    with pytest.raises(InputError, match="one value for all the rows of a key"):
        aggregate(FRAME, groups, "x", "summarise.n")


@pytest.mark.slow
def test_functions_that_may_be_costly_work_within_their_limits():
    expression = "levenshtein(repeat(word, 2), 'goodgood') + len(range(3))"
    assert values(evaluate(FRAME, expression, "derive.y"))[:2] == [7, 3]
    with pytest.raises(InputError, match="CASE WHEN x > 0"):
        evaluate(FRAME, "ln(len(repeat(word, 0)))", "derive.y")


@pytest.mark.slow
@pytest.mark.parametrize(
    "expression",
    [
        "len(repeat(word, 900000000))",
        "list_sum(range(3000000000 + len(word)))",
        "levenshtein(repeat(word, 200000), repeat('ab', 400000))",
        "lpad(word, 9000000, 'a')",
        "x" + " ** 1" * 40,
        "CASE " * 30 + "x" + " WHEN 1 THEN 1 WHEN 2 THEN 2 END" * 30,
    ],
    ids=lambda expression: expression[:12],
)
def test_an_expression_without_bound_is_stopped(expression, monkeypatch):
    monkeypatch.setattr(bounded, "SECONDS", 1)
    monkeypatch.setattr(bounded, "MEMORY", 2**29)
    with pytest.raises(InputError, match=r"^derive.y: .* its limit of"):
        evaluate(FRAME, expression, "derive.y")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expression", "cheap"),
    [
        ("list_avg([a, b]) + list_max([a, 2 * b])", True),
        ("list_sum(range(a))", False),
        ("list_min([[a]::VARCHAR])", False),
        ("list_min([list_value(a)::VARCHAR])", False),
        ("list_max([a]::VARCHAR)", False),
        ("list_sum([a for a in b])", False),
    ],
)
def test_only_a_summary_of_listed_values_needs_no_process_of_its_own(expression, cheap):
    assert is_cheap(checked(expression, "derive"), expression) == cheap
