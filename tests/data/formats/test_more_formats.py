"""R files, codebooks, other compressions, and the quirks of durations, units and formulas."""

import bz2
import gzip
import lzma
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_files import load, values

from svybayes.data.formats import read_columns, read_header
from svybayes.data.formats.base import Source
from svybayes.errors import InputError
from svybayes.study import File

CSV = b"id,x\n1,2.5\n2,\n"
DDI = """<?xml version="1.0" encoding="UTF-8"?>
<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileName>usa_1.dat</fileName><fileStrc type="rectangular"/>
</fileTxt></fileDscr><dataDscr>
<var ID="PERWT" name="PERWT" dcml="2"><location StartPos="1" EndPos="5"/><labl>Person weight</labl></var>
<var name="SEX" dcml="0"><location StartPos="6" EndPos="6"/><labl><![CDATA[Sex]]></labl>
<catgry><catValu>1</catValu><labl>Male</labl></catgry><catgry><catValu>9</catValu><labl>Missing</labl></catgry></var>
<var name="CODE"><location StartPos="7" width="3"/><varFormat type="character"/></var></dataDscr></codeBook>"""
INFILE = """infile dictionary using usa_1.dat {
  * a comment
  _column(1) float PERWT %5.2f "Person weight"
             byte SEX:sexlbl %1f `"Sex"'
  _column(7) str3 CODE %3s
}"""
FIXED = b"123451007\n 12.59010\n"


def columns(folder, entry, *names, **options):
    result = load(folder, [entry], names, **options)
    return {name: values(result.frame[name]) for name in names}


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_bzip2_and_xz_are_unpacked_and_their_damage_is_named(tmp_path, pack):
    (tmp_path / "a.csv.z").write_bytes(pack(CSV))
    assert columns(tmp_path, "a.csv.z", "x") == {"x": [2.5, None]}
    for damaged in (pack(CSV)[:-9], pack(CSV)[:14] + bytes(40)):
        (tmp_path / "a.csv.z").write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or damaged"):
            columns(tmp_path, "a.csv.z", "x")


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["usa_1.dat.gz", "CODEBOOK", {"path": "usa_1.dat.gz", "codebook": "CODEBOOK"}])
@pytest.mark.parametrize(("name", "text"), [("usa_1.xml", DDI), ("usa_1.dct", INFILE)], ids=["ddi", "dct"])
def test_a_codebook_gives_places_decimals_and_labels(tmp_path, entry, name, text):
    (tmp_path / "usa_1.dat.gz").write_bytes(gzip.compress(FIXED))
    (tmp_path / name).write_text(text)
    entry = entry | {"codebook": name} if isinstance(entry, dict) else entry.replace("CODEBOOK", name)
    expected = {"PERWT": [123.45, 12.5], "SEX": [1, 9], "CODE": ["007", "010"]}
    assert columns(tmp_path, entry, *expected) == expected
    result = load(tmp_path, [entry], ["PERWT", "SEX"])
    assert (result.labels["PERWT"], [file.name for file in result.inputs]) == ("Person weight", ["usa_1.dat.gz", name])
    assert ("9 ('Missing')" in "".join(result.warnings)) == (text is DDI)
    (tmp_path / name).write_text(text.replace('dcml="2"', 'dcml="1"').replace("5.2f", "5.1f"))
    assert columns(tmp_path, entry, "PERWT") == {"PERWT": [1234.5, 12.5]}


def test_an_infix_dictionary(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"a title\n" + FIXED)
    (tmp_path / "a.dct").write_text("infix dictionary {\n 2 firstlineoffile\n byte SEX 6  str CODE 1:7 - 9\n}")
    assert columns(tmp_path, "a.raw", "SEX", "CODE") == {"SEX": [1, 9], "CODE": ["007", "010"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DDI.replace("rectangular", "hierarchical"), "hierarchical"),
        (DDI[:-30], "truncated"),
        (DDI.replace("<codeBook", '<!DOCTYPE codeBook [<!ENTITY a "b">]><codeBook'), "entities"),
        (DDI.replace('EndPos="5"', 'EndPos="x"'), "PERWT has no usable place"),
        (INFILE.replace("* a comment", "_lines(2)"), "not one line"),
        (INFILE.replace("%1f", ""), "without a width"),
        ("use a.dta", "not a DDI codebook"),
    ],
    ids=range(7),
)
def test_a_codebook_that_cannot_be_used_says_why(tmp_path, text, message):
    (tmp_path / "a.dat").write_bytes(FIXED)
    (tmp_path / "book").write_text(text)
    with pytest.raises(InputError, match=f"^book: .*{message}"):
        columns(tmp_path, {"path": "a.dat", "codebook": "book"}, "SEX")


def test_a_served_run_keeps_a_codebook_inside_its_folder(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "a.dat").write_bytes(FIXED)
    (tmp_path / "a.xml").write_text(DDI)
    with pytest.raises(InputError, match="outside the data folder"):
        columns(tmp_path, {"path": "a.dat", "codebook": "../a.xml"}, "SEX", data_dir=tmp_path / "data", confine=True)


def test_a_sas_catalogue_labels_the_columns_that_name_its_formats(tmp_path):
    """The two files beside this one were written by ReadStat's C library: `smokes` is 1, 2, 3 in the format YESNO."""
    for name in ("people.sas7bdat.xz", "formats.sas7bcat.xz"):
        shutil.copy(Path(__file__).with_name(name), tmp_path)
    result = load(tmp_path, [{"path": "people.sas7bdat.xz", "codebook": "formats.sas7bcat.xz"}], ["smokes"])
    assert result.value_labels == {"smokes": {"1": "Yes", "2": "No", "3": "Refused"}}
    assert "3 ('Refused')" in result.warnings[0]
    pyreadstat.write_xport(pd.DataFrame({"age": [1.0, 2.0]}), str(tmp_path / "a.xpt"))
    with pytest.raises(InputError, match="no column names a format of the catalogue"):
        load(tmp_path, [{"path": "a.xpt", "codebook": "formats.sas7bcat.xz"}], ["age"])
    (tmp_path / "f.sas7bcat").write_bytes(bytes(12) + b"\xc2\xea\x81\x63" + bytes(99))
    with pytest.raises(InputError, match=r"f\.sas7bcat: the file is truncated"):
        load(tmp_path, [{"path": "a.xpt", "codebook": "f.sas7bcat"}], ["age"])


def test_spss_portable(tmp_path):
    frame = pd.DataFrame({"X": [1.5, np.nan], "T": ["a", "b"]})
    pyreadstat.write_por(frame, str(tmp_path / "a"), column_labels=["Size", "Town"])
    assert columns(tmp_path, "a", "X", "T") == {"X": [1.5, None], "T": ["a", "b"]}


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    script = r"""
    d <- data.frame(id = 1:3, n = c(1L, NA, 3L), yes = c(TRUE, NA, FALSE), town = c("S\u00e3o", NA, "NA"),
      health = ordered(c("good", "poor", NA), c("poor", "fair", "good")), day = as.Date(c("2020-02-29", NA, NA)))
    d$x <- structure(c(1, 9, NA), label = "An x", labels = c(One = 1, Refused = 9), na_values = 9)
    d$pair <- matrix(1:6, 3)
    other <- data.frame(z = 1); f <- function() stop("never run")
    saveRDS(d, "a.rds"); saveRDS(d, "old.rds", version = 2, compress = "xz"); saveRDS(1:3, "vector.rds")
    saveRDS(1:2e9, "long.rds")
    save(d, f, file = "a.rda", compress = "bzip2"); save(d, other, file = "two.RData", ascii = TRUE)
    """
    (folder / "make.R").write_text(script)
    subprocess.run(["Rscript", "make.R"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("entry", ["a.rds", "old.rds", "a.rda", {"path": "two.RData", "member": "d"}], ids=str)
def test_r_files_keep_types_labels_and_order(from_r, entry):
    expected = {
        "id": [1, 2, 3],
        "n": [1, None, 3],
        "yes": [True, None, False],
        "town": ["São", None, "NA"],
        "health": ["good", "poor", None],
        "day": ["2020-02-29", None, None],
        "x": [1, None, None],
        "well": [True, False, None],
    }
    for _ in ("fresh", "from the warehouse"):
        result = load(from_r, [entry], expected, derive={"well": "health >= 'fair'"})
        assert {name: values(result.frame[name]) for name in expected} == expected
        assert result.frame.health.dtype == pd.CategoricalDtype(["poor", "fair", "good"], ordered=True)
        assert (result.labels["x"], result.value_labels["x"]) == ("An x", {"1": "One", "9": "Refused"})


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("two.RData", "several data frames: d, other"),
        ("vector.rds", "no data frame"),
        ("long.rds", "too many values"),
        ("a.rds", "list or a matrix"),
    ],
)
def test_r_files_that_hold_no_one_table_say_so(from_r, name, message):
    with pytest.raises(InputError, match=message):
        load(from_r, [name], ["pair"])


def test_a_design_from_r_gives_its_variables(tmp_path, shared):
    frames = [
        load(tmp_path, {"survey": "nhis", "files": [name]}, ["agep_a"], data_dir=shared / "data").frame
        for name in ("nhis2024a.rda", "nhis2024_adult.csv.gz")
    ]
    pd.testing.assert_frame_equal(*frames, check_dtype=False, check_like=True)


def test_an_ordered_category_in_parquet_keeps_its_order_when_stacked_and_blanked(tmp_path):
    for name, health in (("a", ["poor", "unsure"]), ("b", ["good", "fair"])):
        frame = pd.DataFrame({"h": pd.Categorical(health, ["poor", "fair", "good", "unsure"], ordered=True)})
        frame.to_parquet(tmp_path / f"{name}.parquet")
    data = {"files": [["a.parquet", "b.parquet"]], "missing": {"h": ["unsure"]}}
    assert values(load(tmp_path, data, ["w"], derive={"w": "h > 'poor'"}).frame.w) == [False, None, True, True]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "write"), [("a.sav", pyreadstat.write_sav), ("a.xpt", pyreadstat.write_xport)])
def test_durations_go_past_a_day(tmp_path, name, write):
    seconds = [3600.5, 100 * 3600.0, -90.0, None]
    write(pd.DataFrame({"stay": seconds, "id": 1.0}), str(tmp_path / name), variable_format={"stay": "TIME9"})
    found = columns(tmp_path, name, "stay", "s", derive={"s": "epoch(stay::INTERVAL)"})
    assert (found["s"], found["stay"][1]) == (seconds, "100:00:00.000000")


@pytest.mark.parametrize("encoding", ["latin-1", "Latin1", "cp1252", "iso8859_15"])
def test_pythons_names_for_encodings_work_on_xpt(tmp_path, encoding):
    pyreadstat.write_xport(pd.DataFrame({"town": ["Sxo"]}), str(tmp_path / "a.xpt"))
    (tmp_path / "a.xpt").write_bytes((tmp_path / "a.xpt").read_bytes().replace(b"Sxo", b"S\xe3o"))
    assert columns(tmp_path, {"path": "a.xpt", "encoding": encoding}, "town") == {"town": ["São"]}


def test_a_name_with_a_trailing_space_is_found(tmp_path):
    (tmp_path / "LLCP.CSV ").write_bytes(CSV)
    assert columns(tmp_path, "llcp.csv", "id") == columns(tmp_path, "LLCP.CSV ", "id") == {"id": [1, 2]}


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    ("second", "left_out"),
    [(["", "kg/m2", "-"], True), (["", "-", "-"], True), (["", "<5", ""], False), (["Refused"] * 3, False)],
)
def test_a_row_of_units_is_left_out_with_a_warning(tmp_path, name, second, left_out):
    frame = pd.DataFrame([second, [1, 20, 3], [2, 30, 4]], columns=["id", "bmi", "w"])
    (frame.to_csv if name == "a.csv" else frame.to_excel)(tmp_path / name, index=False)
    result = load(tmp_path, [name], ["w"])
    assert (len(result.frame), "line 2 ('" in "".join(result.warnings)) == (3 - left_out, left_out)


def test_formulas_without_values_are_refused_only_where_they_are_used(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("Data")
    for row in ([], [None, "x", "twice"], [None, 1, "=B3*2"], [None, 2, "=B4*2"]):
        book["Data"].append(row)
    book.save(tmp_path / "a.xlsx")
    assert columns(tmp_path, "a.xlsx", "x") == {"x": [1, 2]}
    with pytest.raises(InputError, match="'twice' has formulas without stored values, the first in cell C3"):
        columns(tmp_path, "a.xlsx", "twice")


def test_a_run_of_comments_does_not_stall_the_check_for_a_web_page(tmp_path):
    for ending, message in (("<html>", "HTML page"), ("<other>\n", "no rows")):
        (tmp_path / "a.csv").write_text("<!-- -->" * 400 + ending)
        with pytest.raises(InputError, match=message):
            load(tmp_path, ["a.csv"])


PIECES = [
    *b'",;\t|\n\r #.-a1 2\0\x1a\xff\xc3',
    b'""',
    b"sep=;\n",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"Total",
    b"1e999",
    b"NA",
]
PIECES += [b"1,5", b"1.234", b"kg", b"9" * 20, b'="1"', b"x,y\n", b"1,2\n", b"TRUE", b"inf", b"0x1", "１−".encode()]


@pytest.mark.slow
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    start=st.sampled_from([b"", b"x,y\n", b"x;y\n1;2\n", b"x\n"]),
    pieces=st.lists(st.sampled_from([bytes([one]) if isinstance(one, int) else one for one in PIECES]), max_size=25),
    delimiter=st.sampled_from([None, None, ",", "space"]),
)
def test_any_bytes_give_a_table_or_a_clear_refusal(tmp_path_factory, start, pieces, delimiter):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content := start + b"".join(pieces))
    source = Source(path, "fuzz.csv", File(path="fuzz.csv", delimiter=delimiter))
    try:
        names = [name for name in dict.fromkeys(read_header(source).names) if name]
        frame = read_columns(source, names).frame if names else pd.DataFrame()
    except InputError as error:
        assert str(error).startswith("fuzz.csv")
    else:
        assert list(frame) == names and len(frame) <= content.count(b"\n") + content.count(b"\r")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_long_and_deferred_text_in_an_r_file_is_stepped_over_exactly(tmp_path):
    script = r"""words <- c("a", NA, "\u00e9\tb", strrep("x", 300), "", "999999999")
    for (n in c(1, 256, 257, 1000)) {
        word <- words[(1:n)^2 %% 11 %% 6 + 1]
        frame <- data.frame(unused = rev(word), word, x = 1:n / 2, code = as.character(rep_len(c(10L, NA), n)))
        saveRDS(frame, paste0(n, ".rds"), compress = FALSE)
    }"""
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    words = ["a", None, "é\tb", "x" * 300, None, "999999999"]
    for count in (1, 256, 257, 1000):
        rows = range(1, count + 1)
        expected = {"word": [words[n * n % 11 % 6] for n in rows], "x": [n / 2 for n in rows]}
        expected["code"] = ["10" if n % 2 else None for n in rows]
        assert columns(tmp_path, {"path": f"{count}.rds", "types": {"code": "text"}}, *expected) == expected
    whole = (tmp_path / "1000.rds").read_bytes()
    (tmp_path / "cut.rds").write_bytes(whole[: len(whole) // 3])
    with pytest.raises(InputError, match="damaged"):
        columns(tmp_path, "cut.rds", "x")
