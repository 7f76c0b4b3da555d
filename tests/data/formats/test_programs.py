"""SAS and SPSS programs as codebooks."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_files import load, values

from svybayes.data.formats.codebooks import sas, spss
from svybayes.errors import InputError

FIXED = "123451007-1 2\n 12.59010 3 4\n"
RIGHT = {"WT": [123.45, 12.5], "SEX": [1, 9], "CODE": ["007", "010"], "Q1": [-1, 3], "Q2": [2, 4]}
SAS = """/* INPUT x 1-2; isn't read */
* Nor is this: INPUT y 1, though it's here;
FILENAME raw 'C:\\data\\survey.dat';
PROC FORMAT;
  VALUE sexf (NOTSORTED) 1 = 'Male; or so' 2, 3 = "Other" 4-8 = 'A range' 9 = 'Don''t know' . = 'Blank' other = '?';
  VALUE $codef '007' = 'Bond';
  VALUE q1f -1 = 'None';
DATA survey;
  INFILE raw LRECL=13 PAD MISSOVER;
  LENGTH SEX 3 CODE $ 3;
  INPUT PLACES;
  LABEL wt = "Person's weight" SEX='Sex';
  FORMAT sex sexf. code $codef3. Q1--Q2 q1f.;
RUN;
PROC PRINT; WHERE SEX = 1; RUN;"""
SPSS = """* DATA LIST isn't here,
  nor here.
FILE HANDLE raw / NAME='survey.dat' LRECL=13.
DATA LIST FILE=raw FIXED RECORDS=1 /1
  PLACES  /* the end
  .
VARIABLE LABELS wt "Person's " +
  'weight' / SEX 'Sex'.
VALUE LABELS
  sex 1 'Male; or so' 2 "Other" 3 "Other"

      9 'Don''t know'
 /code "007" "Bond"
 /Q1 TO Q2 -1 'None'.
* MISSING VALUES
   SEX (9).
EXECUTE."""
PLACES = [
    ("sas", "WT 1-5 .2 SEX 6 CODE $ 7 - 9 Q1 10-11 Q2 12-13"),
    ("sas", "@1 WT 5.2 @6 SEX 1. @7 CODE $CHAR3. (Q1-Q2) (2.)"),
    ("sas", "#1 WT F5.2 +1 CODE 7-9 Q1 2. Q2 BEST2. @6 SEX ?? 1.0"),
    ("sps", "WT 1-5 (2) SEX 6 CODE 7 - 9 (A) Q1 10-11 Q2 12-13 (F,0)"),
    ("sps", "WT 1-5 (F,2) SEX 6-6\n CODE 7-9 (a) Q1 TO Q2 10-13"),
    ("sps", "WT (F5.2) CODE (1X, A3) Q1, Q2 (2F2.0) SEX (T6, F1)"),
]


def program(ending, places=None):
    return {"sas": SAS, "sps": SPSS}[ending].replace("PLACES", places or dict(PLACES[::3])[ending])


def read(folder, ending, text, columns=RIGHT, entry="survey.dat", data=FIXED):
    (folder / "survey.dat").write_text(data)
    (folder / f"survey.{ending}").write_text(text)
    return load(folder, [entry], columns)


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "places"), PLACES)
def test_a_program_gives_places_decimals_and_labels(tmp_path, ending, places):
    data = read(tmp_path, ending, program(ending, places))
    assert {name: values(data.frame[name]) for name in RIGHT} == RIGHT
    assert (data.labels["WT"], data.labels["SEX"]) == ("Person's weight", "Sex")
    assert data.value_labels == {
        "SEX": {"1": "Male; or so", "2": "Other", "3": "Other", "9": "Don't know"},
        "CODE": {"007": "Bond"},
        "Q1": {"-1": "None"},
        "Q2": {"-1": "None"},
    }
    assert not [one for one in data.findings if one.code.startswith("program")]
    (tmp_path / f"survey.{ending}").rename(tmp_path / f"read.{ending}")
    assert values(load(tmp_path, [f"read.{ending}"], ["WT"]).frame.WT) == RIGHT["WT"]


def test_values_that_spss_declares_missing_are(tmp_path):
    text = program("sps") + "\nMISSING VALUES SEX (8, 9) Q1 TO Q2 (LO THRU -1, 4) / CODE ('010') WT (12.5)."
    found = read(tmp_path, "sps", text).frame
    assert [values(found[name]) for name in RIGHT] == [[123.45, None], [1, None], ["007", None], [None, 3], [2, None]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "statement", "subject"),
    [
        ("sas", "WT = WT / 10;", "WT"),
        ("sas", "IF Q1 = 3 THEN sex = .;", "SEX"),
        ("sas", "ARRAY a Q1-Q2;", "Q1"),
        ("sas", "IF SEX = 1;", "survey.sas"),
        ("sas", "IF SEX = 9 THEN DELETE;", "survey.sas"),
        ("sps", "COMPUTE wt = wt / 10.", "WT"),
        ("sps", "IF (Q1 = 3) SEX = 2.", "SEX"),
        ("sps", "RECODE Q1 (-1 = SYSMIS).", "Q1"),
        ("sps", "SELECT IF (SEX = 1).", "survey.sps"),
    ],
)
def test_a_statement_that_is_not_run_gets_a_warning(tmp_path, ending, statement, subject):
    text = program(ending).replace("RUN;", f"{statement} RUN;", 1).replace("EXECUTE.", statement)
    (found,) = [one for one in read(tmp_path, ending, text).findings if one.code.startswith("program")]
    assert (found.subject[0], found.severity) == (subject, "warning")
    assert "not run" not in "".join(read(tmp_path, ending, text, ["CODE"]).warnings) or "." in subject


@pytest.mark.parametrize(
    ("ending", "places", "said"),
    [
        ("sas", "WT SEX", "without a plain width"),
        ("sas", "WT PD4.", "without a plain width"),
        ("sas", "WT 1-5 #2 SEX 1", "not one line"),
        ("sas", "WT 1-5 @; INPUT SEX 6", "several INPUT"),
        ("sas", "&columns", "`&`"),
        ("sas", "WT 5-1", "impossible place"),
        ("sps", "WT 1-5 /2 SEX 1", "not one line"),
        ("sps", "WT SEX", "without a place"),
        ("sps", "WT SEX 1-5", "do not fit"),
        ("sps", "WT 1-5 (PIB)", "the format"),
    ],
)
def test_a_program_that_cannot_be_followed_is_refused(tmp_path, ending, places, said):
    with pytest.raises(InputError, match=f"survey.{ending}: .*{said}"):
        read(tmp_path, ending, program(ending, places))


@pytest.mark.parametrize("data", ["é  12\n", "é   12\n"])
def test_places_count_bytes_unless_the_file_was_converted(tmp_path, data):
    found = read(tmp_path, "sas", "input town $ 1-4 n 5-6;", ["town", "n"], data=data).frame
    assert (found.town[0], found.n[0]) == ("é", 12)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from(PLACES), st.data())
def test_a_mangled_program_is_read_or_refused(case, data):
    text = program(*case)
    start = data.draw(st.integers(0, len(text)))
    mangled = (
        text[:start] + data.draw(st.text("()'/-.;$@ 1a=\n", max_size=3)) + text[start + data.draw(st.integers(0, 9)) :]
    )
    try:
        book = {"sas": sas, "sps": spss}[case[0]].read(mangled, "program")
    except InputError as error:
        assert str(error).startswith("program: ")
    else:
        assert all(1 <= field.first <= field.last for field in book.fields.values())
