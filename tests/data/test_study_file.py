import json

import pytest

from svybayes.data.text.study_file import parse_study, read_study
from svybayes.errors import InputError

STUDY = """\
name: my-study
data:
  files: [a.csv, {path: b.dat, columns: {id: [1, 6]}}]
  key: id
derive:
  south: region = 'São Tomé'
design:
  weight: w
  lonely_psu: adjust
analyses:
  - name: first
    formula: y ~ x
"""
CLEAN = parse_study(STUDY, "clean")


@pytest.mark.parametrize(
    "content",
    [
        *(STUDY.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "windows-1252")),
        STUDY.replace("\n", " \t\r\n").encode(),
        STUDY.replace("  ", "\xa0\xa0").encode(),
        STUDY.replace("weight: w", "Weight :\t' w '").replace("lonely_psu: adjust", "Lonely-PSU: Adjust").encode(),
        f"```yaml\n---\n{STUDY}sampler:\n```\n".encode(),
        json.dumps(CLEAN.model_dump(), indent="\t").encode(),
    ],
    ids=range(10),
)
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "study.yaml").write_bytes(content)
    assert read_study(tmp_path / "study.yaml") == CLEAN


def test_yaml_does_not_guess_types():
    text = STUDY.replace("my-study", "007").replace("key: id", "key: [on, no, 1:30]\n  missing: {NO: [010, -9, off]}")
    study = parse_study(text + "level: 9e-1\n", "s")
    assert (study.name, study.data.key, study.level) == ("007", ["on", "no", "1:30"], 0.9)
    assert study.data.missing == {"NO": [10, -9, "off"]}


def test_analyses_can_share_settings_by_alias():
    text = STUDY.replace("- name: first", "- &base\n    name: first") + "  - {<<: *base, name: second}\n"
    assert [(one.name, one.formula) for one in parse_study(text, "s").analyses] == [
        ("first", "y ~ x"),
        ("second", "y ~ x"),
    ]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY.replace("weight", "wieght"), "design: unknown key 'wieght'. Did you mean 'weight'"),
        (STUDY.replace("columns", "colums"), r"data.files\[1\]: unknown key 'colums'. Did you mean 'columns'"),
        (STUDY.replace("[1, 6]", "[0, 6]"), "counting from 1"),
        (STUDY.replace("[1, 6]", "1-6"), r"columns.id: give the first and last"),
        (STUDY.replace("path: b.dat", "path: b.dat, encoding: ansi1"), "unknown encoding 'ansi1'"),
        (STUDY + "name: other\n", "line 13: the key 'name' is given twice"),
        (STUDY + "Name: other\n", "'name' is given twice"),
        (STUDY.replace("  weight", "\tweight"), "line 8: YAML cannot be indented with tabs"),
        (STUDY + "    priors: {x: normal(0, 1)}\n", "line 13: .* a value with commas in quotes"),
        (STUDY + '    domain: "in.subcohort" = 1\n', "(?s)line 13: not valid YAML.*single quotes"),
        (STUDY + "    domain: !smoker\n", "write NOT"),
        (STUDY + "level: 95\n", "level: this should be less than 1, not 95"),
        (STUDY + "sampler: {draws: many}\n", "sampler.draws: this should be a whole number"),
        (STUDY + "---\n" + STUDY, "a second study"),
        (BOMB, "aliases"),
        ("a: &a [*a]", "aliases"),
        ("a: " + "[" * 5000, "nested more than 30"),
        ("#" * 1_000_001, "at most 1,000,000 bytes"),
        ("id,y\n1,2\n", "not a study"),
        ("\x01\x02", "not a text file"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "study.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message) as refusal:
        read_study(tmp_path / "study.yaml")
    assert "study.yaml" in str(refusal.value)


def test_a_missing_study_file_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="no such study file"):
        read_study(tmp_path / "none.yaml")
