"""Folders and patterns of files, on disk and in an object store."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from made_files import load, values

from svybayes.data.sources.access import Access
from svybayes.data.sources.download import TransientError
from svybayes.errors import InputError
from svybayes.tasks.ingest.footprint import Footprint

PEOPLE = pd.DataFrame(
    {
        "id": range(8),
        "y": [1.5, 2, None, 4, 5, 6, 7, 8],
        "year": [2023, 2024] * 4,
        "place": ["a/b c", "a/b c", "é=1", "é=1", None, None, "x", "x"],
    }
)


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content)
        else:
            pq.write_table(pa.table(content), folder / name)


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["arrow", "parquet", "csv", "parquet, WRITE_PARTITION_COLUMNS"])
@pytest.mark.parametrize("path", ["lake", "lake/", "lake/**/*.*", "lake/year=*/*/*", "lake\\year=202[34]\\**"])
def test_a_partitioned_table_reads_as_the_rows_that_were_written(tmp_path, writer, path):
    if writer == "arrow":
        PEOPLE.to_parquet(tmp_path / "lake", partition_cols=["year", "place"])
    else:
        connection = duckdb.connect()
        connection.register("people", PEOPLE)
        connection.execute(f"COPY people TO '{tmp_path}/lake' (PARTITION_BY (year, place), FORMAT {writer})")
    put(tmp_path / "lake", {"_SUCCESS": "", "README.md": "Notes", "year=2023/.part.crc": "x", "_old/a.csv": "y\n1"})
    data = load(tmp_path, [path], PEOPLE.columns)
    found = data.frame.sort_values("id")
    assert {name: values(found[name]) for name in PEOPLE} == {name: values(PEOPLE[name]) for name in PEOPLE}
    assert [item.rows for item in data.inputs] == [8]


def test_a_partition_alone_keeps_its_column_and_unused_columns_are_not_read(tmp_path):
    put(tmp_path, {f"lake/year={year}/a.parquet": {"nested": [[1], [2]], "y": [year, 1]} for year in (1, 2)})
    found = load(tmp_path, ["lake/year=2"], ["y", "year"]).frame
    assert (values(found.y), values(found.year)) == ([2, 1], [2, 2])
    with pytest.raises(InputError, match="nested"):
        load(tmp_path, ["lake"], ["nested"])


def test_text_files_are_typed_as_one_file(tmp_path):
    rows = [["1.1,7,", "1.2,8,"], [], ["1.10,x,3", "2,9,4"]]
    put(tmp_path, {f"lake/{n}.csv": "\n".join(["code,mixed,late", *own, ""]) for n, own in enumerate(rows)})
    put(tmp_path, {"whole.csv": "\n".join(["code,mixed,late", *rows[0], *rows[2], ""])})
    parts, whole = (load(tmp_path, [path], ["code", "mixed", "late"]).frame for path in ("lake", "whole.csv"))
    pd.testing.assert_frame_equal(parts, whole)
    assert values(parts.mixed) == ["7", "8", "x", "9"]


def test_files_may_differ_in_order_case_and_width_of_columns(tmp_path):
    first = {"n": pa.array([1], pa.int8()), "yes": [True], "word": [None]}
    empty = {"n": pa.array([], pa.int8()), "yes": pa.array([], pa.bool_()), "word": pa.array([], pa.string())}
    last = {"WORD": ["a"], "yes": [None], "N": [2.5], "new": [1]}
    put(tmp_path, {"lake/a.parquet": first, "lake/b.parquet": empty, "lake/c.parquet": last})
    found = load(tmp_path, ["lake"], ["n", "yes", "word"]).frame
    found = found.rename(columns=str.lower)
    assert [values(found[name]) for name in ("n", "yes", "word")] == [[1, 2.5], [True, None], [None, "a"]]


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"_SUCCESS": ""}, "no data file in or matching 'lake'"),
        ({"a.csv": "y\n", "b.csv": "y\n"}, "lake: it has a header but no rows"),
        ({"a.parquet": {"y": [1]}, "b.parquet": {"z": [1]}}, "lake/b.parquet has no column 'y'"),
        ({"y=1/a.csv": "z\n1", "b.csv": "z\n2"}, "lake/b.csv has no column 'y'"),
        ({"a.parquet": {"y": [1]}, "b.parquet": {"y": ["a"]}}, "numbers in lake/a.parquet but holds text in lake/b"),
        ({"a.parquet": {"y": [1]}, "b.csv": "y\n2"}, "several formats"),
        ({"a.parquet": {"y": [1]}, "b.parquet": "PAR1 cut"}, "lake/b.parquet: the file is truncated"),
        ({"a.csv": "y\n1", "b.csv": ""}, "lake/b.csv: the file is empty"),
        ({"a.csv": "y\n1", "a copy.csv": "y\n1"}, "count twice"),
        ({"a.csv": "y;z\n1,5;1", "b.csv": "y,z\n1.500,1"}, "decimal commas"),
        ({"y=1/a.parquet": {"y": [1980]}}, "is 1 by the folder of lake/y=1/a.parquet, but 1980"),
        ({"a.parquet": {"y": [1]}, "_delta_log/0.json": "{}"}, "Delta Lake"),
        ({"data/a.parquet": {"y": [1]}, "metadata/v1.metadata.json": "{}"}, "Iceberg"),
        ({"a.parquet": {"y": [1]}, "_temporary/0": ""}, "still being written"),
    ],
)
def test_a_lake_that_is_not_one_whole_table_is_refused(tmp_path, files, said):
    put(tmp_path / "lake", files)
    with pytest.raises((InputError, TransientError), match=said):
        load(tmp_path, ["lake"], ["y"])


def test_a_served_run_stays_in_its_data_folder(tmp_path):
    put(tmp_path, {"data/lake/a.csv": "y\n1", "data/other/a.csv": "y\n1", "outside/b.csv": "y\n2"})
    (tmp_path / "data/lake/more").symlink_to(tmp_path / "outside")
    (tmp_path / "data/other/b.csv").symlink_to(tmp_path / "outside/b.csv")
    for path in ("lake", "lake/*/*.csv", "other", "../outside", "../*/b.csv", f"{tmp_path}/outside/*"):
        assert 2 in values(load(tmp_path / "data", [path], ["y"]).frame.y)
        with pytest.raises(InputError, match="outside the data folder"):
            load(tmp_path / "data", [path], ["y"], confine=True)
    with pytest.raises(InputError, match="--allow-source"):
        load(tmp_path / "data", [f"file://{tmp_path}/outside"], ["y"], confine=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["lake", "lake/*/*.csv"])
@pytest.mark.parametrize("change", ["edit", "add", "remove", "rename"])
def test_every_change_of_a_lake_is_noticed(tmp_path, path, change):
    put(tmp_path / "lake", {"k=1/a.csv": "y\n1", "k=2/a.csv": "y\n2"})
    footprint = Footprint(tmp_path, tmp_path, "key")
    footprint.note(load(tmp_path, [path], ["y", "k"]), "digest")
    put(tmp_path / "lake", {"k=1/a.csv": "y\n1", "k=1/_SUCCESS": ""})
    assert footprint.digest() == "digest"
    act, right = {
        "edit": (lambda: put(tmp_path, {"lake/k=2/a.csv": "y\n3"}), [1, 6]),
        "add": (lambda: put(tmp_path, {"lake/k=2/b.csv": "y\n5"}), [1, 4, 10]),
        "remove": ((tmp_path / "lake/k=2/a.csv").unlink, [1]),
        "rename": (lambda: (tmp_path / "lake/k=2").rename(tmp_path / "lake/k=4"), [1, 8]),
    }[change]
    act()
    assert footprint.digest() is None
    found = load(tmp_path, [path], ["y", "k"]).frame
    np.testing.assert_array_equal(found.y * found.k, right)


@pytest.mark.slow
def test_an_object_store_is_read_and_only_what_changed_is_fetched_again(tmp_path, s3, monkeypatch):
    monkeypatch.setenv("SVYBAYES_CACHE_DIR", str(tmp_path / "cache"))
    s3.files.pipe({f"results/lake/year={n}/a.csv": f"y\n{n}\n".encode() for n in (1, 2)})
    s3.files.pipe({"results/lake/_SUCCESS": b"", "results/lake-old/a.csv": b"y\n9\n"})

    def read(address, **options):
        said = []
        found = load(tmp_path, [address], ["y"], progress=said.append, **options)
        return values(found.frame.y), sum(line.startswith("Downloading") for line in said)

    assert read("s3://results/lake") == ([1, 2], 2)
    assert read("s3://results/lake") == ([1, 2], 0)
    s3.files.pipe("results/lake/year=2/a.csv", b"y\n3\n")
    assert read("s3://results/lake") == ([1, 3], 1)
    assert read("s3://results/lake/year=1/a.csv")[0] == [1]
    assert values(load(tmp_path, ["s3://results/lake/**/*.csv"], ["year"]).frame.year) == [1, 2]
    for absent in ("s3://results/lak", "s3://results/lake/*.parquet", "s3://absent/lake"):
        with pytest.raises(InputError, match=absent.partition("*")[0]):
            read(absent)

    served = {"confine": True, "access": Access(("s3://results/lake",))}
    assert read("s3://results/lake/year=1/", **served)[0] == [1]
    for address in ("s3://results/lake-old", "s3://results/lake/../lake-old", "s3://results/lake*"):
        with pytest.raises(InputError, match="--allow-source"):
            read(address, **served)


def test_codes_and_single_precision_values_are_read_as_meant(tmp_path):
    put(tmp_path, {"text/county=01001/a.csv": "y,item\n1,1.1", "text/county=12086/a.csv": "y,item\n2,1.10"})
    by = [{"name": "a", "describe": ["mean(y)"], "by": ["county", "item"]}]
    stated = {"path": "text", "types": {"county": "text", "ITEM": "text"}}
    for entry, analyses in (("text", by), (stated, None)):
        found = load(tmp_path, [entry], ["y", "county", "item"], analyses=analyses).frame
        assert (values(found.county), values(found["item"])) == (["01001", "12086"], ["1.1", "1.10"])
    single, double = {"y": pa.array([5.7], pa.float32()), "id": [7]}, {"y": [6.1], "ID": ["a"]}
    put(tmp_path, {"typed/a.parquet": single, "typed/b.parquet": double})
    found = load(tmp_path, [{"path": "typed", "types": {"id": "text"}}], ["y", "id"]).frame.rename(columns=str.lower)
    assert (values(found.y), values(found.id)) == ([5.7, 6.1], ["7", "a"])
