"""An exposure's table against a weighted regression made by hand, and the rest of a paper's keys."""

import json
from functools import cache

import docx
import numpy as np
import pandas as pd
import pytest
from running import run, write_study
from scipy import stats
from scipy.special import expit
from surveys import DESIGNS, IMPUTED, assert_same, imputations, jackknife, stacked, survey, table

import svybayes
from svybayes.errors import InputError
from svybayes.models.formulas.constants import without_constants
from svybayes.study import Study, parse
from svybayes.tasks.plan.stage import plan_fits

CLUSTERED = DESIGNS["clustered"]
MODELS = {"Crude": "1", "Adjusted": "other + C(sex)"}
KEYS = {"exposure": {"variable": "x", "per": 2, "quantiles": 3}, "adjust_for": MODELS, "subgroups": ["sex"]}


def with_gaps():
    frame = survey()
    return frame.assign(other=frame.other.mask(frame.z > 1.3), x=frame.x + 2.0 * (frame.band == 0))


@cache
def paper():
    return svybayes.fit(with_gaps(), "binary ~ x", family="bernoulli", domain="band > 0", design=CLUSTERED, **KEYS)


def by_hand(frame, rows, columns):
    """A logistic regression's coefficients and the jackknife's standard errors, without the intercept."""
    x, y = np.column_stack([np.ones(len(frame)), *columns]).astype(float)[rows], frame.binary.to_numpy()[rows]

    def coefficients(weights):
        beta, w = np.zeros(x.shape[1]), weights[rows]
        for _ in range(8):
            p = expit(x @ beta)
            beta += np.linalg.solve(x.T @ (x * (w * p * (1 - p))[:, None]), x.T @ (w * (y - p)))
        return beta[1:]

    return jackknife(frame, CLUSTERED, coefficients)


def row_of(found, model, exposure, subgroup=""):
    (place,) = np.flatnonzero(
        (found.model == model) & (found.exposure == exposure) & (found.subgroup.fillna("") == subgroup)
    )
    return found.iloc[place]


@pytest.mark.slow
def test_each_row_of_the_table_is_that_of_a_model_made_by_hand():
    frame, found = with_gaps(), paper().associations
    rows = ((frame.band > 0) & frame.other.notna()).to_numpy()
    x, w, covariates = frame.x.to_numpy(), frame.w.to_numpy(), [frame.other, frame.sex]
    group = np.searchsorted(np.quantile(x[rows], [1 / 3, 2 / 3], weights=w[rows], method="inverted_cdf"), x)
    inside = [rows & (group == k) for k in range(3)]
    medians = np.array([np.quantile(x[own], 0.5, weights=w[own], method="inverted_cdf") for own in inside])
    expected = {
        ("Crude", "per 2"): by_hand(frame, rows, [x / 2]),
        ("Adjusted", "per 2"): by_hand(frame, rows, [x / 2, *covariates]),
        ("Crude", "Q2"): by_hand(frame, rows, [group == 1, group == 2]),
        ("Adjusted", "Q3"): by_hand(frame, rows, [group == 2, group == 1, *covariates]),
        ("Adjusted", "trend"): by_hand(frame, rows, [medians[group] / 2, *covariates]),
        ("Adjusted", "per 2", "sex=1"): by_hand(frame, rows & (frame.sex == 1), [x / 2, frame.other]),
    }
    for key, (value, se) in expected.items():
        own = row_of(found, *key)
        assert np.log(own.estimate) == pytest.approx(value[0], abs=0.1 * se[0]), key
        assert stats.t.isf(own.p_value / 2, 24) == pytest.approx(abs(value[0]) / se[0], rel=0.05), key
        assert own.lower < own.estimate < own.upper
    value, se = by_hand(frame, rows, [x * frame.sex, x, *covariates])
    p_value = 2 * stats.t.sf(abs(value[0]) / se[0], 24)
    assert found.p_interaction.dropna().tolist() == pytest.approx([p_value] * 2, abs=0.03)
    for k, own in enumerate(inside):
        shown = row_of(found, "Crude", f"Q{k + 1}")[["n", "events", "least", "most"]].tolist()
        assert shown == [own.sum(), frame.binary[own].sum(), x[own].min(), x[own].max()]
    assert row_of(found, "Crude", "Q1").estimate == 1 and row_of(found, "Crude", "per 2").n == rows.sum()


@pytest.mark.slow
def test_the_exposure_has_two_tables_and_two_figures_and_no_warning():
    summary = paper().summary()
    main, subgroups = summary.tables
    assert not paper().warnings
    assert [line.label[:3] for line in main.lines] == ["x", "Per", "Ter", "Q1 ", "Q2 ", "Q3 ", "p f"]
    assert [text for mark, text in main.notes if mark] == ["Not adjusted.", "Adjusted for other and sex."]
    assert main.lines[1].cells[4].value == pytest.approx(row_of(paper().associations, "Adjusted", "per 2").estimate)
    assert [line.label for line in subgroups.lines] == ["Everyone", "Sex", "0", "1"]
    assert "Events/n" in paper().plot(kind="forest").svg() and len(paper().plot(kind="curve").axes[0].patches) == 1
    assert list(paper().draws.columns) == ["Intercept", "x", "other", "C(sex)[T.1]"]


@pytest.mark.slow
def test_imputations_and_subgroups_of_by_share_their_cut_points_and_knots():
    frame, keys = stacked(imputations(survey(), ["x"], 2)), {"exposure": {"variable": "x", "quantiles": 2}, "by": "t"}
    fitted = svybayes.fit(frame, "real ~ x", design=DESIGNS["published-about-full"], **keys, **IMPUTED)
    found, first = fitted.associations.set_index(["subgroup", "exposure"]), frame[frame.imputation == 1]
    cut = np.quantile(first.x, 0.5, weights=first.w, method="inverted_cdf")
    assert found.most.max() > found.least["t=1", "Q2"] > cut >= found.most["t=0", "Q1"]
    by_hand = svybayes.fit(
        frame.assign(high=frame.x > cut), "real ~ high", by="t", design=DESIGNS["published-about-full"], **IMPUTED
    )
    expected = table(by_hand, "t=1").loc["high"]
    assert found.estimate["t=1", "Q2"] == pytest.approx(expected["mean"], abs=0.02 * expected.se)
    assert not [text for text in fitted.warnings if "knots" in text] and len(fitted.summary().tables) == 2


@pytest.mark.slow
def test_a_categorical_exposure_in_a_cox_model_that_is_stratified_by_the_subgroup():
    formula, keys = "Surv(times, died) ~ C(band) + strata(sex)", {"family": "cox", "design": CLUSTERED}
    found = svybayes.fit(survey(), formula, subgroups="sex", **keys).associations
    plain = svybayes.fit(survey(), formula, **keys)
    own = found[found.subgroup.isna()].set_index("exposure")
    assert list(own.index) == ["0", "1", "2", "overall"] and own.events["1"] == survey().query("band == 1").died.sum()
    assert own.estimate["2"] == pytest.approx(np.exp(table(plain)["mean"]["C(band)[T.2]"]))
    assert own.p_value["overall"] == plain.tests.p_value[0] and found.p_interaction.notna().sum() == 8


@pytest.mark.slow
def test_a_term_that_is_constant_in_a_subgroup_is_left_out_there():
    fitted = svybayes.fit(survey(), "real ~ x * C(sex) + t", by="sex", design=CLUSTERED)
    alone = svybayes.fit(survey(), "real ~ x + t", domain="sex = 1", design=CLUSTERED)
    assert_same(table(fitted, "sex=1"), table(alone), ["mean", "se"], room=0.05)
    assert not fitted.warnings and "C(sex) does not vary" in fitted.results[0].notes[0]


@pytest.mark.parametrize(
    ("formula", "left"),
    [
        ("y ~ x * sex + (1 | c) + offset(log(w))", "y ~ x + (1 | c) + offset(log(w))"),
        ("y ~ rcs(x, 4) + I(z > 9) + s(sex) + s(z)", "y ~ rcs(x, 4) + s(z)"),
        ("Surv(t, d) ~ `a b` + C(sex) + strata(c)", "Surv(t, d) ~ `a b` + strata(c)"),
        ("y ~ z + x:sex", None),  # without it x would have no slope
        ("y ~ 0 + sex + x", None),
        ("y ~ 0 + x + x:sex", "y ~ 0 + x"),
        ("y ~ x + x:sex - 1", "y ~ 0 + x"),
        ("y ~ sex", None),
        ("y ~ x + one", None),  # which is a mistake in the whole domain
    ],
)
def test_a_formula_loses_only_what_leaves_the_model_as_it_is(formula, left):
    domain = pd.DataFrame({"x": [1.0, 2, 3], "a b": [1.0, 2, 3], "z": [1.0, 2, 10], "sex": [1.0, 1, 2], "one": 1.0})
    assert without_constants(formula, domain[:2], domain)[0] == (left or formula)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"exposure": "fibre"}, "'fibre' is not in the formula"),
        ({"formula": "y ~ x * sex", "exposure": "x"}, "as a term of its own"),
        ({"formula": "y ~ rcs(x, 4)", "subgroups": "sex"}, "curve is fitted unasked"),
        ({"formula": "y ~ C(x)", "exposure": {"variable": "x", "quantiles": 4}}, "takes no `per` or `quantiles`"),
        ({"adjust_for": {"Full": "age + x:age"}}, "adjust_for.Full: give the terms to add"),
        ({"subgroups": ["sex"], "by": ["SEX"]}, "also the exposure, in `by`"),
        ({"domain": [{"keep": "a", "label": "A"}, {"keep": "b", "label": "A"}]}, "two steps are called 'A'"),
        ({"domain": [{"kep": "a"}]}, "unknown key 'kep'.*keep"),
    ],
)
def test_a_mistake_is_explained(keys, said):
    with pytest.raises(InputError, match=said):
        parse(Study, {"name": "s", "data": {}, "analyses": [{"name": "a", "formula": "y ~ x"} | keys]}, "s")


def test_an_expanded_study_reads_back_as_itself():
    first = {"name": "a", "formula": "y ~ log(x) - 1", "domain": ["age > 1", "age < 9"], "margins": ["sex"]} | KEYS
    analyses = [first, {"name": "a-Crude", "describe": ["median_iqr(x)"], "by": ["sex"]}]
    study = parse(Study, {"name": "s", "data": {}, "analyses": analyses}, "s")
    assert parse(Study, json.loads(study.model_dump_json()), "s").model_dump() == study.model_dump()
    assert [one.name for one in study.analyses[:2]] == ["a", "a-Crude-2"]
    assert [bool(one.margins) for one in study.analyses].count(True) == 1


def test_ties_that_empty_a_quantile_group_get_a_warning():
    frame = survey().assign(x=np.maximum(survey().x - 0.3, 0))
    keys = {"name": "a", "formula": "real ~ x", "exposure": {"variable": "x", "quantiles": 4}}
    plan = plan_fits(frame, parse(Study, {"name": "s", "data": {}, "design": CLUSTERED, "analyses": [keys]}, "s"), ())
    assert [(one.code, one.subject) for one in plan.design.warnings] == [("quantile-groups-empty", ("Q2",))]


@pytest.mark.slow
def test_exclusions_are_counted_in_order_and_give_the_same_domain():
    frame = with_gaps()
    steps = [{"keep": "band > 0", "label": "First band"}, {"keep": "other < 9 -- few", "label": "Too much"}]
    fitted = svybayes.describe(frame, "mean(x)", domain=steps, design=CLUSTERED)
    assert_same(
        fitted.estimates,
        svybayes.describe(frame, "mean(x)", domain="band > 0 AND other < 9", design=CLUSTERED).estimates,
    )
    left = frame[frame.band > 0]
    counts = [(frame.band == 0).sum(), (left.other >= 9).sum(), left.other.isna().sum()]
    assert list(fitted.results[0].rows.dropped.values()) == counts
    chart = fitted.plot(kind="flow").svg().replace("\xa0", " ")
    assert f"First band (n = {counts[0]})" in chart and f"n = {(left.other < 9).sum():,}<" in chart


def test_table_one_has_a_line_for_each_variable_and_the_standardised_differences_of_tableone():
    frame, entries = (
        survey(),
        ["mean_sd(real)", "mean_se(x)", "median_iqr(positive)", "mean(binary)", "share(categories)"],
    )
    (found,) = svybayes.describe(frame, entries, by="t", design=CLUSTERED).summary().tables
    lines, groups = {line.label: line.cells for line in found.lines}, [frame[frame.t == t] for t in (0, 1)]
    assert list(lines)[:5] == [
        "Real, mean (SD)",
        "x, mean (SE)",
        "Positive, median (quartiles)",
        "Binary, n (%)",
        "Categories, n (%)",
    ]
    assert found.columns[0].heading == "Overall (n\xa0=\xa02,160)"
    assert str(lines["Binary, n (%)"][0]) == f"{frame.binary.sum():,} ({np.average(frame.binary, weights=frame.w):.1%})"
    assert lines["Real, mean (SD)"][0].aside.value == pytest.approx(np.cov(frame.real, aweights=frame.w, ddof=0) ** 0.5)
    quartiles = np.quantile(groups[1].positive, [0.25, 0.75], weights=groups[1].w, method="inverted_cdf")
    assert [getattr(lines["Positive, median (quartiles)"][2], end) for end in ("lower", "upper")] == list(quartiles)
    for label, cells in list(lines.items())[:5]:
        name = label.partition(",")[0].lower()
        columns = [np.eye(3)[own[name]][:, 1:] if name == "categories" else own[[name]] for own in groups]
        gap = np.subtract(*(np.average(x, axis=0, weights=own.w) for x, own in zip(columns, groups, strict=True)))
        pooled = (
            sum(np.atleast_2d(np.cov(x.T, aweights=own.w, ddof=0)) for x, own in zip(columns, groups, strict=True)) / 2
        )
        assert cells[-1].value == pytest.approx(np.sqrt(gap @ np.linalg.solve(pooled, gap)), rel=1e-6), label
        assert 0 <= cells[-2].value <= 1


def test_one_quantity_by_two_columns_is_a_two_way_table():
    fitted = svybayes.describe(survey(), "mean(real)", by=["band", "sex"], design=CLUSTERED)
    (found,) = fitted.summary().tables
    assert [group for group, _ in found.groups] == ["Sex 0", "Sex 1"] and found.lines[2].label == "Band 2"
    assert found.lines[2].cells[3].value == table(fitted, "band=2, sex=1")["mean"].iloc[0]


@pytest.mark.slow
def test_a_study_chooses_its_tables_and_its_findings_answer_its_question(tmp_path):
    analyses = [
        {"name": "means", "describe": ["mean(y)"], "by": ["region"]},
        {"name": "small", "formula": "y ~ x"},
        {"name": "large", "formula": "y ~ x + w"},
        {"name": "wide", "describe": [f"total(y > {k})" for k in range(-2, 3)], "by": ["sixth"]},
    ]
    tables = [
        {"analyses": ["large", "small"], "title": "Both <models>"},
        "means",
        {"analysis": "means", "kind": "modl"},
        "wide",
    ]
    report = {"question": "Does x matter?", "tables": tables, "figures": [{"analysis": "large", "kind": "forest"}]}
    study = write_study(tmp_path, analyses, derive={"sixth": "id % 6"}, report=report)
    run(study, tmp_path / "out")
    stored = svybayes.load(tmp_path / "out" / "small")
    first, second, _ = stored.summary().tables
    assert (first.caption, [group for group, _ in first.groups]) == ("Table 1. Both <models>", ["Large", "Small"])
    assert second.analyses == ["means"] and [path.name for path in (stored.path / "figures").iterdir()] == [
        "large-forest.svg"
    ]
    page = (stored.path / "report.html").read_text()
    findings = page[page.index("<h2>Findings") : page.index("Brackets hold")]
    assert "Does x matter?" in findings and "They are associated (p" in findings and "w, per unit" not in findings
    assert "The groups do not clearly differ" in findings and "A further model added w." in page
    assert page.index("Both &lt;models&gt;") < page.index("Table 2.") and "Its kinds are description." in page
    word = docx.Document(stored.path / "tables.docx")
    assert "(continued)" in page and any("(continued)" in one.text for one in word.paragraphs)
    study.write_text(study.read_text().replace('"means", {', '"mean", {'))
    assert "there is no analysis 'mean'. Did you mean 'means'?" in run(study, tmp_path / "out", code=2)
