import hashlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from made_files import load, values, write

from svybayes.data.assembly.code_rules import suspect_codes
from svybayes.errors import InputError


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "a.csv", ID=[3, 1, 2], Age=[30, 40, 50], w=1.5, unused="x")
    write(tmp_path / "b.csv", id=[2.0, 3.0], income=[200, 300], owner=[True, False])
    return tmp_path


def test_files_are_joined_in_the_first_files_order_with_only_the_columns_needed(folder):
    derive = {"rich": "INCOME > 250", "score": "rich::INT + age"}
    result = load(folder, {"files": ["A.CSV", "b.csv"], "key": "id"}, ["OWNER"], derive=derive, design={"weight": "W"})
    assert {name: values(column) for name, column in result.frame.items()} == {
        "ID": [3, 1, 2],
        "Age": [30, 40, 50],
        "w": [1.5] * 3,
        "income": [300, None, 200],
        "owner": [False, None, True],
        "rich": [True, None, False],
        "score": [31, None, 50],
    }
    assert (result.key, result.warnings, str(result.frame["owner"].dtype)) == (("ID",), (), "boolean")
    content = (folder / "b.csv").read_bytes()
    assert tuple(vars(result.inputs[1]).values()) == ("b.csv", hashlib.sha256(content).hexdigest(), len(content), 2)


@pytest.mark.parametrize("seed", range(4))
def test_a_join_depends_on_neither_the_order_nor_the_type_of_the_keys(tmp_path, seed):
    random = np.random.default_rng(seed)
    ids = random.choice(10**6, 40, replace=False)
    some = random.permutation(ids)[:25]
    write(tmp_path / "a.xpt", id=ids)
    keys = [some, some.astype(float), [f"{n:08d}" for n in some], [f" {n}.0" for n in some]][seed]
    pd.DataFrame({"id": keys, "twice": 2 * some}).to_parquet(tmp_path / "b.parquet")
    frame = load(tmp_path, {"files": ["a.xpt", "b.parquet"], "key": "id"}, ["twice"]).frame
    assert values(frame["twice"]) == [2 * n if n in some else None for n in ids]


def test_files_whose_columns_differ_are_stacked(tmp_path):
    write(tmp_path / "a.csv", x=[1, 2], old=[5, 6], only=["u", "v"], mixed=[1, 2], row_number=0)
    write(tmp_path / "b.csv", X=[3.5], new=[7], mixed=["three"])
    result = load(tmp_path, [["a.csv", {"path": "b.csv", "rename": {"NEW": "old"}}]], ["x", "old", "only", "mixed"])
    assert [values(column) for _, column in result.frame.items()] == [
        [1, 2, 3],
        [1, 2, 3.5],
        [5, 6, 7],
        ["u", "v", None],
        ["1", "2", "three"],
    ]
    assert result.key == ("row_number_",)
    assert "numbers in some" in result.warnings[0]
    assert "only is not in b.csv" in result.warnings[1]
    with pytest.raises(InputError, match=r"the weight 'old' is not in b\.csv"):
        load(tmp_path, [["a.csv", "b.csv"]], design={"weight": "old"})


def test_labels_follow_their_columns_and_a_changed_coding_is_a_warning(tmp_path):
    for name, first in (("a.sav", "Yes"), ("b.sav", "No")):
        labels = {"column_labels": {"q": "Smokes"}, "variable_value_labels": {"q": {1: first, 8: "Refused"}}}
        pyreadstat.write_sav(pd.DataFrame({"q": [1, 8]}), str(tmp_path / name), **labels)
    result = load(tmp_path, {"files": [["a.sav", "b.sav"]], "missing": {"Q": "refused"}}, ["Q"])
    assert (result.labels["q"], result.value_labels) == ("Smokes", {"q": {"1": "Yes", "8": "Refused"}})
    assert values(result.frame["q"]) == [1, None, 1, None]
    assert "labelled both 'Yes' and 'No'" in result.warnings[0]


def test_missing_codes_apply_before_derive_and_free_a_column_of_numbers(tmp_path):
    write(tmp_path / "a.csv", x=["1", "Refused", "-09", "4"])
    data = {"files": ["a.csv"], "missing": {"x": ["refused", -9], "y": 8}}
    frame = load(tmp_path, data, derive={"y": "2 * x", "X": "x + 1"}).frame
    assert (values(frame["y"]), values(frame["X"]), "x" in frame) == ([2, None, None, None], [2, None, None, 5], False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({}, {"columns": ["incme"]}, "no column 'incme'. Did you mean 'income'"),
        ({}, {"columns": ["oldr"], "derive": {"older": "age > 40"}}, "Did you mean 'older'"),
        ({}, {"derive": {"a": "b + 1", "b": "age"}}, "derive.a: it uses 'b' before that is derived"),
        ({}, {"derive": {"id": "1"}}, "data.key: 'id' is derived"),
        ({}, {"design": {"strata": "agee"}}, "design.strata: .* Did you mean 'Age'"),
        ({"missing": {"age": "7, 9"}}, {}, r"List each code, as in \[7, 8, 9\]"),
        ({"missing": {"aeg": 7}}, {}, "data.missing: there is no column 'aeg'"),
        ({"key": []}, {}, "data.key: name the column .* They all have ID"),
        ({"key": "age"}, {}, "b.csv has no column 'Age'"),
        ({"files": ["a.csv", "twice.csv"]}, {}, r"twice.csv: the key ID has duplicates in 2 rows \(such as 1\)"),
        ({"files": ["twice.csv"]}, {}, "duplicates"),
        ({"files": ["a.csv", "blank.csv"]}, {}, "blank.csv: the key 'ID' is missing .* data row 2"),
        ({"files": ["a.csv", "other.csv"]}, {}, "other.csv: none of its rows matches"),
        ({"files": ["a.csv", "clash.csv"]}, {"columns": ["age"]}, "clash.csv: its column 'Age' .* differ in 1 row"),
        ({"files": ["double.csv"]}, {"columns": ["x"]}, "2 columns are called 'x'"),
        ({"files": [["a.csv", "./a.csv"]]}, {}, "the same file"),
        ({"files": ["aa.csv"]}, {}, "no file 'aa.csv' .* Did you mean 'a.csv'"),
        ({"files": ["*.parquet"]}, {}, "no data file in or matching"),
        ({"files": [{"path": "a.csv", "sha256": "0" * 64}]}, {}, "a.csv: its sha256 is"),
        ({"files": []}, {}, "at least one data file"),
        ({"cycles": [2019]}, {}, "need the name of a survey"),
    ],
)
def test_a_refusal_names_the_place_and_the_cause(folder, data, options, message):
    for name, text in {
        "twice": "id\n1\n1\n",
        "blank": "id,z\n1,1\n,2\n",
        "other": "id\n8\n",
        "clash": "id,age\n1,41\n2,50\n",
        "double": "id,x,X\n1,2,3\n",
    }.items():
        (folder / f"{name}.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load(folder, {"files": ["a.csv", "b.csv"], "key": "id"} | data, **options)


def test_rows_that_the_first_file_lacks_are_a_warning(folder):
    [warning] = load(folder, {"files": ["b.csv", "a.csv"], "key": "id"}).warnings
    assert "for want of a match in b.csv: 1 row of a.csv" in warning


def test_a_confined_run_stays_in_its_folder(folder):
    inside = folder / "inside"
    inside.mkdir()
    write(inside / "own.csv", x=[1])
    (inside / "link.csv").symlink_to(folder / "a.csv")
    for path in ("../a.csv", "..\\a.csv", str(folder / "a.csv"), "link.csv", "LINK.csv", "../none.csv"):
        with pytest.raises(InputError, match="outside the data folder"):
            load(inside, [path], confine=True)
    assert len(load(inside, [str(inside / "own.csv")], confine=True).frame) == 1
    assert len(load(inside, ["link.csv"]).frame) == 3


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ([1, 2, 7, 9], [7, 9]),
        ([*range(1, 8), 9], [9]),
        ([*range(16), 55, 66, 77, 99], [55, 66, 77, 99]),
        ([*np.linspace(90, 400, 50), 7777, 9999], [7777, 9999]),
        ([-9, -1, 0, 10, 25], [-9, -1]),
        ([1, 2, 3, 4, 6, 7], []),
        (range(100), []),
        (range(-3, 4), []),
        ([-1, 1], []),
        ([25, 50, 75, 99], []),
    ],
)
def test_codes_are_suspected_only_where_they_stand_apart(column, codes):
    assert suspect_codes(pd.Series(list(column), dtype=float), {}) == codes


def test_undeclared_codes_are_a_warning_only_if_they_reach_an_analysis(tmp_path):
    write(tmp_path / "a.csv", id=range(4), q=[1, 2, 9, None])

    def warnings(missing=None, expression="q = 1", **options):
        data = {"files": ["a.csv"], "missing": missing}
        return " ".join(load(tmp_path, data, ["y"], derive={"y": expression}, **options).warnings)

    assert "`missing: {q: [9]}`" in warnings()
    assert warnings({"q": [9]}) == warnings({"q": []}) == warnings(domain="q < 7") == ""
    assert warnings(expression="CASE q WHEN 1 THEN 1 WHEN 2 THEN 0 END") == ""
    assert "a value in 2 rows where q is missing" in warnings({"q": [9]}, "CASE WHEN q = 1 THEN 1 ELSE 0 END")
    assert warnings({"q": [9]}, "coalesce(q, 0)") == ""


def test_text_that_is_nearly_numbers_or_nearly_one_category_is_a_warning(tmp_path):
    write(tmp_path / "a.csv", x=["1", "2", "<5"], region=["North", "north", "East"])
    numbers, categories = load(tmp_path, ["a.csv"], ["x", "region"]).warnings
    assert "treated as text because of values such as '<5'" in numbers
    assert "'North', 'north'" in categories


@pytest.mark.slow
def test_ingest_imports_neither_prefect_nor_jax():
    script = "import sys, svybayes.tasks.ingest; print({'prefect', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
