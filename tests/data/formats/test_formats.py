import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_files import values

from svybayes.data.formats import archives, read_columns, read_header, readstat
from svybayes.data.formats.base import Source
from svybayes.errors import InputError
from svybayes.reports.words.findings import say
from svybayes.study import File

EXPECTED = {"id": [1, 2, 3], "town": ["São Tomé", None, "Ely"], "x": [1234.5, None, 0.0]}
FRAME = pd.DataFrame(EXPECTED)
CLEAN = "id,town,x\n1,São Tomé,1234.5\n2,,\n3,Ely,0\n"
WRITERS = {
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=5),
    "v8.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=8),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
}


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with archives.unpacked(Source(path, path.name, File(path=path.name, **options))) as source:
        return read_columns(source, [name for name in read_header(source).names if name])


def cells(table):
    return {name: values(column) for name, column in table.frame.items()}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_table_plain_packed_or_misnamed(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(readstat, "CHUNK_VALUES", 3)  # one row a chunk
    path = tmp_path / f"a.{kind}"
    WRITERS[kind](FRAME, path)
    content = path.read_bytes()
    assert cells(read(path)) == EXPECTED
    assert cells(read(tmp_path / f"A.{kind.upper()}.GZ", gzip.compress(content))) == EXPECTED
    members = {f"d/a.{kind} ": content, "README.txt": "Hello", f"__MACOSX/._a.{kind}": "x", "guide.pdf": "x"}
    assert cells(read(tmp_path / "a.zip", zipped(**members))) == EXPECTED
    assert cells(read(tmp_path / "misnamed.csv", content)) == EXPECTED


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "tsv"] + ["gz", "zip"])
@pytest.mark.parametrize("kept", [0.1, 0.5, 0.95])
def test_a_truncated_file_is_called_that(tmp_path, kind, kept):
    path = tmp_path / f"a.{kind}"
    frame = pd.DataFrame(np.random.default_rng(1).random((400, 7)), columns=list("abcdefg"))
    packers = {"gz": gzip.compress, "zip": lambda text: zipped(**{"a.csv": text})}
    path.write_bytes(packers[kind](frame.to_csv().encode())) if kind in packers else WRITERS[kind](frame, path)
    content = path.read_bytes()
    with pytest.raises(InputError, match="truncated"):
        read(path, content[: int(len(content) * kept) // 80 * 80])


def test_labels_and_declared_missing_values_are_kept(tmp_path):
    options = {"column_labels": {"q": "Smokes"}, "variable_value_labels": {"q": {1: "Yes", 2: "No"}}}
    pyreadstat.write_sav(pd.DataFrame({"q": [1, 2, 9]}), str(tmp_path / "a.sav"), missing_ranges={"q": [9]}, **options)
    stata = pd.DataFrame({"q": [1, 2, "a"]})
    pyreadstat.write_dta(stata, str(tmp_path / "a.dta"), missing_user_values={"q": ["a"]}, **options)
    for table in (read(tmp_path / "a.sav"), read(tmp_path / "a.dta")):
        assert cells(table) == {"q": [1, 2, None]}
        assert (table.labels, table.value_labels) == ({"q": "Smokes"}, {"q": {"1": "Yes", "2": "No"}})


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "windows-1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("ã", "a\u0303"),
        "id;town;x\n1;São Tomé;1.234,5\n2;;\n3;Ely;0,0\n",
        "sep=|\nid|town|x\n1|São Tomé|1 234.5\n2|NULL|#N/A\n3|Ely|0",
        'Survey of towns, 2020\n\nid,town,x\n1,São Tomé,"1,234.5"\n2,NA,.\n3,Ely,0\n',
        "Title,,\n,,\nid,town,x\n1,São Tomé,1234.5\n,,\n2,,n/a\n \n3,Ely,0\nSource: simulated,,\n",
        ' id , town , x ,\n 1 , "São Tomé" , 1.2345e3 ,\n 2 , , - ,\n 3 , Ely\xa0, +0 ,\n',
        "id,town,x\n1,São Tomé,1234.5\nid,town,x\n2,,\n3,Ely,0\n\x1a",
        '"","id","town","x"\n"1",1,"São Tomé",1234.5\n"2",2,NA,NA\n"3",3,"Ely",0\n',
        '"id"\t"town"\t"x"\n"1"\t1\t"São Tomé"\t1234.5\n"2"\t2\tNA\tNA\n"3"\t3\t"Ely"\t0\n',
    ],
    ids=range(14),
)
def test_csv_as_people_save_it(tmp_path, content):
    assert cells(read(tmp_path / "a.csv", content)) == EXPECTED


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (["TRUE", "false", "NA"], [True, False, None]),
        (["None", "Some", "NA"], ["None", "Some", None]),
        (["EU", "NA", ""], ["EU", "NA", None]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["9007199254740993", ""], ["9007199254740993", None]),
        (["1"] * 5000 + ["2.5"], [1] * 5000 + [2.5]),
        (["1"] * 5000 + ["refused"], ["1"] * 5000 + ["refused"]),
        (['"1,2"', "3"], ["1,2", "3"]),
        (["0x10", "1"], ["0x10", "1"]),
    ],
    ids=range(9),
)
def test_a_type_is_decided_by_the_whole_column(tmp_path, column, expected):
    assert cells(read(tmp_path / "a.csv", "w,v\n" + "".join(f"0.5,{cell}\n" for cell in column)))["v"] == expected


def test_an_ambiguous_mark_is_refused_until_the_study_settles_it(tmp_path):
    with pytest.raises(InputError, match=r"column 'w' holds numbers such as 1.234.*decimal"):
        read(tmp_path / "a.csv", "id;w\n1;1.234\n2;12\n")
    assert cells(read(tmp_path / "a.csv", decimal=","))["w"] == [1234, 12]
    assert cells(read(tmp_path / "a.csv", decimal="."))["w"] == [1.234, 12]
    with pytest.raises(InputError, match="decimal"):  # ticked boxes must not turn 1.234 into a thousand
        read(tmp_path / "a.csv", 'boxes,w\n"1,2",1.234\n3,2.500\n')


def test_decimal_commas_between_delimiting_commas_are_a_warning(tmp_path):
    table = read(tmp_path / "a.csv", 'id,x\n1,"1,5"\n2,3\n')
    assert cells(table)["x"] == [1.5, 3]
    assert "values with commas in x were read as numbers" in say(table.findings[0])
    assert cells(read(tmp_path / "a.csv", decimal="."))["x"] == ["1,5", "3"]


def test_a_guessed_encoding_is_a_warning_and_a_declared_one_is_used(tmp_path):
    assert "Windows-1252" in say(read(tmp_path / "a.csv", "id,t\n1,Київ\n".encode("cp1251")).findings[0])
    declared = read(tmp_path / "a.csv", encoding="cp1251")
    assert (cells(declared)["t"], declared.findings) == (["Київ"], ())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.XPT", "\n<!DOCTYPE html><html><title>Page Not Found</title>", r"HTML page \('Page Not Found'\)"),
        ("a.XPT", CLEAN, "not a SAS transport file"),
        ("a.csv", "version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ("a.csv", "", "empty"),
        ("a.csv", b"\x01\x00\x00\x07" * 9, "NUL byte"),
        ("a.csv", CLEAN + "4,Ely", "line 5: the row has 2 values.*truncated"),
        ("a.csv", CLEAN + "4,Ely,1,5\n", "line 5: the row has 4 values.*decimal comma"),
        ("a.csv", 'id,t\n1,"5 ft\n2,b\n3,"c"\n', "line 2: a double quote"),
        ("a.csv", CLEAN + "Total,,1234.5\n", "line 5: this is a row of totals"),
        ("a.csv", "1,2\n3,4\n", "no header row"),
        ("a.dat", "73557  10\n", "fixed-width file needs"),
        ("a.zip", zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}), "several data files: a.csv, b.csv"),
        ("a.gz", gzip.compress(gzip.compress(gzip.compress(b"a"))), "nested"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"^{name}.*{message}"):
        read(tmp_path / name, content)


def test_an_archive_may_not_expand_without_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED", 2**20)
    for content in (gzip.compress(b"0" * 2**22), zipped(**{"a.csv": b"0" * 2**22})):
        with pytest.raises(InputError, match="expands past its limit"):
            read(tmp_path / "a.gz", content)


def test_a_member_or_a_sheet_can_be_named(tmp_path):
    assert cells(read(tmp_path / "a.zip", zipped(**{"a.csv": "z\n1\n", "d/b.csv": CLEAN}), member="B.csv")) == EXPECTED
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.tail(1).to_excel(book, sheet_name="Old")
        FRAME.to_excel(book, sheet_name="New", index=False, startrow=2, startcol=1)
    with pytest.raises(InputError, match="several sheets hold tables: Old, New"):
        read(tmp_path / "a.xlsx")
    assert cells(read(tmp_path / "a.xlsx", sheet="new")) == EXPECTED


def test_a_stray_cell_in_a_far_corner_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["DA1000000"] = "id", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="reaches to DA1000000"):
        read(tmp_path / "a.xlsx")


def test_fixed_width_places_are_one_based_and_inclusive(tmp_path):
    layout = {"id": (1, 2), "town": (3, 10), "x": (11, 16)}
    content = "01São Tomé1234.5\n02.\n\n03Ely          0\n"
    assert cells(read(tmp_path / "a.dat", content, columns=layout)) == EXPECTED
    with pytest.raises(InputError, match="starts at character 40, but the longest line has 16"):
        read(tmp_path / "a.dat", columns={"x": (40, 41)})
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.dat", "01Ely       1234\n02Ely       12", columns=layout)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.integers(-(10**12), 10**12),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
            st.text('ab é,;"\n', max_size=6).map("t{}t".format),
        ),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_a_csv_writer_writes_is_read_back_exactly(tmp_path_factory, rows, delimiter, ending, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows([("n", "x", "t"), *rows])
    table = read(tmp_path_factory.getbasetemp() / "property.csv", text.getvalue(), decimal=".")
    assert list(zip(*cells(table).values(), strict=True)) == rows


def test_every_real_file_opens(shared):
    layout = {"SEQN": (1, 6), "MORTSTAT": (16, 16)}
    tables, checked = {}, {"WTMEC2YR", "DMDHRGND", "sex"}
    for path in (shared / "data").iterdir():
        with archives.unpacked(
            Source(path, path.name, File(path="x", columns=layout if ".dat" in path.name else None))
        ) as one:
            names = read_header(one).names
            tables[path.name] = read_columns(one, [name for n, name in enumerate(names) if n < 3 or name in checked])
    assert all(len(table.frame) > 10 for table in tables.values())
    demo = tables["DEMO_H.XPT"].frame
    assert (len(demo), (demo["WTMEC2YR"] == 0).sum()) == (10_175, 362)
    np.testing.assert_allclose(tables["DEMO_H.sav"].frame["WTMEC2YR"], demo["WTMEC2YR"])
    assert set(tables["NHANES_2013_2014_MORT_2019_PUBLIC.dat"].frame["SEQN"]) == set(demo["SEQN"])
    assert "’" in tables["DEMO_L.XPT"].labels["DMDHRGND"]
    assert tables["nhanes2.dta"].value_labels["sex"] == {"1": "Male", "2": "Female"}
    assert len(tables["fped_dr1tot_1314.sas7bdat"].frame) == 9_813
