"""The manual's first study runs as written, and its generated pages and JSON Schema agree with the source."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator
from running import svybayes

from svybayes import InputError, load
from svybayes.study.parameters import Template

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
SCHEMA = json.loads((DOCS / "study.schema.json").read_text(encoding="utf-8"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"\d[\d,]*\.?\d*", text)]


def mistakes(study):
    as_json = json.loads(json.dumps(study))  # an editor, too, reads every key as text
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(as_json)]


def completed(part):
    """A whole study from some of its sections, or from a list of analyses."""
    part = {"analyses": part} if isinstance(part, list) else part
    analyses = [
        {"name": "a"} | ({} if "describe" in own else {"formula": "y ~ x"}) | own for own in part.get("analyses", [{}])
    ]
    return {"name": "s", "data": {}} | part | {"analyses": analyses}


@pytest.mark.slow
def test_the_first_study_gives_its_tables(tmp_path, monkeypatch):
    page = DOCS / "first-study.md"
    monkeypatch.chdir(tmp_path)
    Path("first.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        svybayes(*shlex.split(line)[1:])
    exec(blocks(page, "python")[0], {})

    summary = load("out/first").summary()
    tables = re.findall(r"^\|---.*\n((?:\|.*\n)+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert len(tables) == 3
    for number, table in enumerate(tables, 1):
        made = summary.to_frame(number).rename(index=str.strip)
        for label, cells in re.findall(r"^\| (.+?) \|(.*)\|$", table, re.MULTILINE):
            for written, found in zip(cells.split("|"), made.loc[label], strict=False):
                assert numbers(written) == pytest.approx(numbers(found), rel=0.05), label  # draws vary by machine


def test_the_generated_files_are_current():
    for name, text in runpy.run_path(str(DOCS / "site" / "generate.py"))["generated"]().items():
        assert (DOCS / name).read_text(encoding="utf-8") == text, "Run `python docs/site/generate.py`."
    Draft7Validator.check_schema(SCHEMA)


def test_the_schema_accepts_every_study_of_the_manual_and_the_examples():
    texts = [text for page in [ROOT / "README.md", *DOCS.glob("*.md")] for text in blocks(page, "yaml")]
    texts += [path.read_text(encoding="utf-8") for path in (ROOT / "examples").glob("*.yaml")]
    parts = [part for part in map(yaml.safe_load, texts) if part]
    # The others are a single analysis's keys, a simulation or a deployment.
    studies = [part for part in parts if isinstance(part, list) or set(part) <= set(SCHEMA["properties"])]
    assert len(studies) > 40
    for study in studies:
        assert mistakes(completed(study)) == [], study


@pytest.mark.parametrize(
    "part",
    [
        "{name: 2024, title: 1, labels: {x: Age, y: 3, z: {levels: {1: 2}}}, schedule: 0 6 * * *, derive: null}",
        "data: {files: a.csv, key: id, cycles: 2015, missing: {x: 9, y: [7, refused]}}",
        "data: {files: [[a.csv, {path: b.csv}], {path: c.dat, columns: {x: [1, 6]}}]}",
        "data: {files: {path: a.csv}, imputations: {variables: {x: 'PV[0-9]', y: [a, b]}}}",
        "design: {psu: [a, b], fpc: [null, n], replicates: {rscales: 1}, calibrate: {totals: totals.csv}}",
        "design: {steps: [{trim: {cap: 5, by: g}}, {calibrate: {totals: {x: 10, g: {1: 4, 2: 6}}}}]}",
        "design: {steps: [{reference: {data: a.csv, model: x, design: {weight: w}}}]}",
        "impute: true",
        "impute: x",
        "impute: [x, y]",
        "impute: {variables: x, sensitivity: {x: 1}}",
        "expect: {rows: [1, 2], weight_total: 5, variables: {x: [0, 1], y: {min: 0}}, levels: {g: 1}, rules: x > 0}",
        "report: {suppress: {min_n: 5}, tables: [a, [a], {analysis: a}], figures: [{analyses: a, kind: forest}]}",
        "contrasts: {a: x - y, b: {value: x / y, against: 1}, c: 1}",
        "{parameters: {n: [100, 200], rule: adjust}, name: 's-${n}', sampler: {draws: '${n}'}}",
        "{parameters: {rule: adjust}, design: {lonely_psu: '${rule}'}}",
        "[{domain: [x > 0, {keep: y > 0, label: Negative}], by: g}]",
        "[{domain: {keep: x > 0}}]",
        "[{margins: x, slopes: [x], curves: {variable: x, at: 1}, times: 5}]",
        "[{margins: [{variable: x, at: [true, false], reference: true}], compare: true}]",
        "[{effect: x, attributable: x, borrow: out/a, prior_sensitivity: true, compare: set}]",
        "[{effect: {treatment: x, method: standardize}, prior_sensitivity: 2, censored: {below: 1, above: top}}]",
        "[{exposure: x, subgroups: g}]",
        "[{describe: mean(x), by: t, change: t, trend: t, standardize: {age: us2000, g: {1: 5}}}]",
    ],
)
def test_the_schema_accepts_the_short_forms_that_a_study_does(part):
    study = completed(yaml.safe_load(part))
    Template(study, "study").study()
    assert mistakes(study) == []


@pytest.mark.parametrize(
    "part",
    [
        "design: {wieght: w}",
        "design: {lonely_psu: ignore}",
        "design: {steps: [{trim: {cap: -1}}]}",
        "level: 95",
        "sampler: {draws: many}",
        "name: my study",
        "[{margins: [{at: [1, 2]}]}]",
        "[{domain: [{label: Adults}]}]",
    ],
)
def test_the_schema_refuses_what_a_study_does(part):
    study = completed(yaml.safe_load(part))
    with pytest.raises(InputError):
        Template(study, "study").study()
    assert mistakes(study)
