"""Single-precision values and codes that look like numbers reach the estimates as they were meant."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from made_files import load, values

import svybayes
from svybayes.data.sql.expressions import evaluate
from svybayes.data.tables.precision import as_written, untruncated
from svybayes.errors import InputError
from svybayes.reports.words.findings import say
from svybayes.study import Analysis, Study, parse
from svybayes.study.codes import computes_with, names_levels, respelt
from svybayes.tasks.plan.prepare import columns_used
from svybayes.tasks.plan.stage import plan_fits

DECIMALS = [5.6, 5.7, 0.1, 123.456, -6.4, 7.0]
COUNTIES = ["01001", "01003", "12086"]


def test_singles_become_the_shortest_decimal_that_numpy_prints():
    rng = np.random.default_rng(1)
    singles = (rng.normal(size=20_000) * 10.0 ** rng.integers(-20, 7, 20_000)).astype("float32")
    expected = singles.astype(str).astype(float)
    for column in (pd.Series(singles), pd.Series(singles, dtype=float)):
        assert np.mean(as_written(column) == expected) > 0.999  # two decimals of one length may be equally near
        assert (as_written(column).astype("float32") == singles).all()


def test_true_doubles_stay():
    rng = np.random.default_rng(1)
    for doubles in (
        rng.normal(size=10**5),
        rng.normal(size=10**5).round(7),
        [1234567.25, 0.5, np.inf],
        [2.0**30 + 128],
    ):
        assert (as_written(pd.Series(doubles)) == doubles).all()


@pytest.mark.parametrize("name", ["d.dta", "d.parquet", "d.sav", "d.xpt", "17.csv", "15.csv", "8.csv"])
def test_singles_keep_their_cut_offs_in_every_format(tmp_path, name):
    singles, path = pd.DataFrame({"x": np.float32(DECIMALS)}), tmp_path / name
    {
        ".dta": lambda: singles.to_stata(path),
        ".parquet": lambda: singles.to_parquet(path),
        ".sav": lambda: pyreadstat.write_sav(singles.astype(float), str(path)),
        ".xpt": lambda: pyreadstat.write_xport(singles.astype(float), str(path)),
        ".csv": lambda: singles.astype(float).to_csv(path, index=False, float_format=f"%.{path.stem}g"),
    }[path.suffix]()
    assert values(load(tmp_path, [name], ["x"]).frame["x"]) == DECIMALS


def test_numbers_that_sas_cut_short_keep_their_cut_offs(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": DECIMALS}), str(path := tmp_path / "d.xpt"), file_format_version=5)
    whole = bytearray(path.read_bytes())
    whole[640 + 5] = 4  # the variable's length
    rows = b"".join(whole[-80:][8 * k : 8 * k + 4] for k in range(len(DECIMALS)))
    path.write_bytes(whole[:-80] + rows.ljust(80))
    assert values(load(tmp_path, ["d.xpt"], ["x"]).frame["x"]) == DECIMALS
    for width in (4, 5, 6):
        cut = (np.array(DECIMALS).view(np.uint64) >> 8 * (8 - width) << 8 * (8 - width)).view(float)
        assert untruncated(cut, width, transport=False).tolist() == DECIMALS


@pytest.mark.parametrize("kind", ["float32", "Float32", "float64"])
def test_singles_keep_their_cut_offs_in_a_data_frame(kind):
    frame = pd.DataFrame({"x": np.float32([5.6, 5.7, 6.4, 6.5] * 50), "w": 10.0}).astype({"x": kind})
    found = svybayes.describe(frame, "mean(x >= 5.7)", design={"weight": "w"}, domain="x <= 6.4")
    assert found.estimates["mean"].item() == pytest.approx(2 / 3)
    assert frame["x"].dtype == kind


@pytest.fixture
def people(tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"county": COUNTIES * 40, "item": ["1.1", "1.10", "1.2", "2.1"] * 30, "w": 10})
    frame = frame.assign(lot=["4E4", "12E1"] * 60, age=[f"{k % 40:02}" for k in range(120)], y=rng.normal(size=120))
    frame.to_csv(tmp_path / "d.csv", index=False)
    return frame


def planned(folder, analysis, data=("d.csv",), **study):
    analyses = [{"name": "a", **analysis}]
    data, study = data if isinstance(data, dict) else list(data), {"design": {"weight": "w"}} | study
    bare = parse(Study, {"name": "s", "data": {}, "analyses": analyses}, "study")
    found = load(folder, data, columns_used(bare), analyses=analyses, **study)
    return plan_fits(found.frame, found.study, ())


def said(plan):
    return " ".join(map(say, plan.jobs[0].warnings))


@pytest.mark.parametrize("column", ["county", "item", "lot"])
def test_subgroups_keep_their_spelling_also_from_the_warehouse(tmp_path, people, column):
    for _ in range(2):
        plan = planned(tmp_path, {"describe": ["mean(y)"], "by": [column]})
        assert {job.levels[column] for job in plan.jobs} == set(people[column])


def test_psus_do_not_merge(tmp_path, people):
    plan = planned(tmp_path, {"describe": ["mean(y)"]}, design={"weight": "w", "psu": "item"})
    assert plan.design.strata.psu_labels == ["1.1", "1.10", "1.2", "2.1"]


def test_a_padded_number_is_a_number_where_it_is_computed_with(tmp_path, people):
    plan = planned(tmp_path, {"formula": "y ~ age + C(county)"}, design={"weight": "w", "psu": "age"})
    assert list(plan.jobs[0].problem.about.priors)[1:4] == ["age", "C(county)[T.01003]", "C(county)[T.12086]"]
    plan = planned(tmp_path, {"describe": ["mean(county == 1001)"], "by": ["county"]})
    assert [(job.subgroup, job.problem.entries[0].values[0].mean()) for job in plan.jobs][:2] == [
        ("county=01001", 1),
        ("county=01003", 0),
    ]
    plan = planned(tmp_path, {"formula": "y ~ C(county)", "priors": {"C(county)[T.1003]": "normal(0, 1)"}})
    assert "C(county)[T.1003]" in plan.jobs[0].problem.about.priors
    assert "'1.1', '1.10' count as one" in said(planned(tmp_path, {"formula": "y ~ C(item, Treatment(1.2))"}))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        *[
            (text, [True, False, False])
            for text in (
                *("c = 1001", "c = '01001'", "c = '1001'", "c < 1002", "c IN (1001, 5)", "c BETWEEN 900 AND 1002"),
                *("c IN ('1001')", "CAST(c AS VARCHAR) = '1001'", "c = n", "c < '1002'", "c LIKE '010_1'"),
                *("coalesce(c, 0) < 1002", "CASE c WHEN 1001 THEN true ELSE false END", "c = min(c) OVER ()"),
            )
        ],
        ("c // 1000", [1, 1, 12]),
        ("round(c / 2 + 0.25)", [501, 502, 6043]),
        ("substr(c, 1, 2)", ["01", "01", "12"]),
        ("c || '-' || n", ["01001-1001", "01003-2", "12086-3"]),
        ("lpad(CAST(c AS VARCHAR), 5, '0')", COUNTIES),
        ("CASE WHEN n > 2 THEN c END", ["01001", None, "12086"]),
        ("CASE WHEN n > 2 THEN c ELSE 0 END", [1001, 0, 12086]),
        ("if(n > 2, c, 'none')", ["01001", "none", "12086"]),
        ("avg(c) OVER (PARTITION BY c)", [1001, 1003, 12086]),
        ("weighted_ntile(c, 1, 3)", [1, 2, 3]),
    ],
)
def test_expressions_take_codes_as_text_or_as_numbers(expression, expected):
    assert values(evaluate(pd.DataFrame({"c": COUNTIES, "n": [1001, 2, 3]}), expression, "derive")) == expected


@pytest.mark.parametrize(
    ("formula", "levels", "numbers"),
    [
        ("y ~ x", False, True),
        ("y ~ C(x) + x2", True, False),
        ("y ~ C(x, Treatment('02'))", True, False),
        ("y ~ C(x, Treatment(2))", True, True),
        ("y ~ (1 | a/x)", True, False),
        ("y ~ (x | a)", False, True),
        ("y ~ I(x == '01')", True, False),
        ("y ~ I((a > 1) | (x > 1))", False, True),
    ],
)
def test_how_a_formula_uses_a_column(formula, levels, numbers):
    analysis = Analysis(name="a", formula=formula)
    assert (names_levels(analysis, "x"), computes_with(analysis, "x")) == (levels, numbers)


def test_codes_match_unless_that_would_merge_two():
    assert respelt(["1001", "7", "a:2"], ["01001", "a:02"]) == ["01001", "7", "a:02"]
    assert respelt(["1.1", "1.10"], ["1.1"]) == ["1.1", "1.10"]
    assert respelt(["1"], ["01", "001"]) == ["1"]


def test_codes_pass_through_stacks_joins_missing_codes_and_derive(tmp_path):
    (tmp_path / "a.csv").write_text("county,y,w\n01001,1,2\nREF,2,2\n01003,3,2\n")
    (tmp_path / "b.csv").write_text("county,y,w\n12086,1,2\n1001,2,2\n")
    data = {"files": [["a.csv", "b.csv"]], "missing": {"county": ["REF"]}}
    plan = planned(tmp_path, {"describe": ["mean(y)"], "by": ["area"]}, data, derive={"area": "county"})
    assert [(job.levels["area"], job.rows.analysed) for job in plan.jobs] == [("01001", 2), ("01003", 1), ("12086", 1)]
    (tmp_path / "a.csv").write_text("county,y\n01001,1\n01003,3\n")
    pd.DataFrame({"county": [1003, 1001], "z": [30, 10]}).to_parquet(tmp_path / "z.parquet")
    frame = load(tmp_path, {"files": ["a.csv", "z.parquet"], "key": "county"}, ["z"]).frame
    assert frame.to_numpy().tolist() == [["01001", 10], ["01003", 30]]


def test_codes_match_totals_standards_and_contrasts(tmp_path, people):
    frame = svybayes.read(["county", "y", "age"], files="d.csv", data_dir=tmp_path, design={"weight": "w"})
    design = {"weight": "w", "calibrate": {"totals": {"county": {1001: 100, 1003: 200, 12086: 700}}}}
    means = people.groupby("county")["y"].mean()
    found = svybayes.describe(frame, ["mean(y)", "mean(age)"], design=design).estimates
    assert found["mean"][0] == pytest.approx(means @ [0.1, 0.2, 0.7])
    found = svybayes.describe(frame, "mean(y)", standardize={"county": {1001: 1, 1003: 2, 12086: 7}}).estimates
    assert found["mean"][0] == pytest.approx(means @ [0.1, 0.2, 0.7])
    gap = {"gap": "`mean(y)`['county=1001'] - `mean(y)`['county=01003']"}
    found = svybayes.describe(frame, "mean(y)", by="county", contrasts=gap).estimates
    assert found["mean"].iloc[-1] == pytest.approx(means.iloc[0] - means.iloc[1])


def test_codes_that_could_merge_or_split_are_doubted_or_refused(tmp_path, people):
    assert "count as one" in said(planned(tmp_path, {"describe": ["share(item)"], "domain": "item = 1.1"}))
    assert not said(planned(tmp_path, {"describe": ["share(item)"], "domain": "item <> '1.1'"}))
    (tmp_path / "a.csv").write_text("h;c;w\n01;1.1;2,5\n1;1.2;2,5\n")
    (tmp_path / "b.csv").write_text("h;c;w\n02;1.10;2,5\n02;1.2;2,5\n")
    assert "'01', '1'" in " ".join(load(tmp_path, ["a.csv"], design={"strata": "h"}).warnings)
    with pytest.raises(InputError, match="c: text"):
        load(tmp_path, [["a.csv", "b.csv"]], design={"psu": "c"})
    typed = [{"path": name, "types": {"c": "text"}} for name in ("a.csv", "b.csv")]
    assert values(load(tmp_path, [typed], design={"psu": "c"}).frame["c"]) == ["1.1", "1.2", "1.10", "1.2"]


def test_a_formula_compares_text_codes_with_numbers(people):
    found = svybayes.describe(people, "mean(county == 1001)", design={"weight": "w"}).estimates
    assert found["mean"].item() == pytest.approx(1 / 3)
    with pytest.raises(InputError, match="in quotes"):
        svybayes.fit(people, "y ~ county + w:I(county == 1001)")


def test_read_gives_codes_as_text_and_padded_amounts_as_numbers(tmp_path):
    (tmp_path / "d.csv").write_text("county,age,pay,dose,item\n01001,00,00050,1.10,1.10\n12086,41,12000,1.2,1.1\n")
    frame = svybayes.read(["county", "age", "pay", "dose", "item"], files="d.csv", data_dir=tmp_path)
    assert frame[["county", "age", "pay", "dose", "item"]].iloc[0].tolist() == ["01001", 0, 50, 1.1, "1.10"]


def test_a_file_entry_states_types(tmp_path):
    (tmp_path / "d.csv").write_text("a,b,c\n1.10,01,x\n2.20,02,3\nNA,02,3\n")
    entry = {"path": "d.csv", "rename": {"a": "item"}, "types": {"ITEM": "Text", "b": "number"}}
    frame = svybayes.read(["item", "b"], files=[entry], data_dir=tmp_path)
    assert (values(frame["item"]), values(frame["b"])) == (["1.10", "2.20", None], [1, 2, 2])
    pd.DataFrame({"a": [1.0, 2.0], "b": ["01", "2.5"]}).to_parquet(tmp_path / "d.parquet")
    frame = load(tmp_path, [{"path": "d.parquet", "types": {"a": "text", "b": "number"}}], ["a", "b"]).frame
    assert (values(frame["a"]), values(frame["b"])) == (["1", "2"], [1, 2.5])
    for types, message in [({"c": "number"}, "holds 'x'"), ({"d": "text"}, "no column 'd'"), ({"c": "date"}, "'text'")]:
        with pytest.raises(InputError, match=message):
            load(tmp_path, [{"path": "d.csv", "types": types}], ["c"])


def test_a_table_that_other_code_stored_is_not_reused(tmp_path, people, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("svybayes.data.sources.warehouse.code_digest", lambda *_: "earlier")
        patch.setattr("svybayes.data.formats.rows.as_codes", lambda _: None)
        earlier = load(tmp_path, ["d.csv"], design={"psu": "county"})
    assert earlier.frame["county"][0] == 1001
    assert load(tmp_path, ["d.csv"], design={"psu": "county"}).frame["county"][0] == "01001"
    assert earlier.warehouse.exists()


@pytest.fixture
def areas(tmp_path):
    rng = np.random.default_rng(1)
    pd.DataFrame({"a": np.arange(1001, 1013).repeat(20), "y": rng.normal(size=240), "w": 10}).to_parquet(
        tmp_path / "d.pq"
    )
    table = pd.DataFrame({"a": [f"0{k}" for k in range(1001, 1013)], "N": 200, "z": rng.integers(5, 9, 12).astype(str)})
    return table.assign(region=["South-West", "North"] * 6)


def fay_herriot(folder, table, **keys):
    table.to_csv(folder / "p.csv", index=False)
    keys = {"by": "a", "population": "p.csv", "count": "N", "regions": ["region"], **keys}
    return planned(folder, {"method": "fay-herriot", "formula": "y ~ z", "areas": keys}, ["d.pq"])


def test_areas_match_across_data_population_neighbours_and_map(tmp_path, areas):
    square = [[0, 0], [1, 0], [1, 1], [0, 0]]
    shapes = [{"id": int(a), "geometry": {"type": "Polygon", "coordinates": [square]}} for a in areas["a"]]
    pd.DataFrame({"one": areas["a"][:-1], "other": range(1002, 1013)}).to_csv(tmp_path / "n.csv", index=False)
    plan = fay_herriot(tmp_path, areas, neighbours="n.csv", map={"features": shapes}, map_key="id")
    assert plan.jobs[0].problem.outputs.population.labels == areas["a"].tolist()
    assert not plan.jobs[0].warnings


@pytest.mark.parametrize(
    ("column", "value"),
    [("z", "<5"), ("z", "-999"), ("region", "SOUTH-WEST"), ("region", "South West"), ("a", "Total")],
)
def test_a_population_table_gets_the_checks_of_data(tmp_path, areas, column, value):
    table = pd.concat([areas, areas[:1].assign(a="01099")], ignore_index=True)
    table.loc[12 if column != "z" else 3, column] = value
    assert f"'{value}'" in said(fay_herriot(tmp_path, table[["N", "a", "z", "region"]]))


def test_an_error_names_the_cell_that_made_a_covariate_a_category(tmp_path, areas):
    with pytest.raises(InputError, match="'<5'"):
        fay_herriot(tmp_path, areas.assign(z=["<5", *range(11)]))


def test_neighbours_without_a_header_are_refused(tmp_path, areas):
    frame = pd.DataFrame({"a": list("ABCDEF") * 9, "y": np.arange(54.0), "w": 2})
    (tmp_path / "n.csv").write_text("A,B\nB,C\n")
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="itself a pair of areas"):
        svybayes.fit(frame, "y ~ 1", method="fay-herriot", areas={"by": "a", "neighbours": tmp_path / "n.csv"})
