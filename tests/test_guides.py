"""The worked guides: their commands run as written, and give the tables that they show."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml
from running import svybayes

from svybayes import load
from svybayes.data.text.study_file import parse_study
from svybayes.study import Study, parse

DOCS = Path(__file__).parents[1] / "docs"
FILES = "DEMO_I.XPT BMX_I.XPT DEMO_H.XPT BMX_H.XPT SMQ_H.XPT NHANES_2013_2014_MORT_2019_PUBLIC.dat"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def first_table(page):
    return re.search(r"(^\|.*\n)+", (DOCS / page).read_text(encoding="utf-8"), re.MULTILINE)[0]


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"\d[\d,]*\.?\d*", text)]


@pytest.mark.parametrize("name", ["brief", "paper", "book"])
def test_a_guide_s_study_is_valid(name):
    assert parse_study(blocks(f"guide-{name}.md", "yaml")[0], name).name == name


@pytest.mark.parametrize(
    ("name", "table", "figure"),
    [("brief", 1, "ages-bars.png"), ("paper", 2, "bmi-curve.pdf"), ("book", 1, None)],
)
def test_a_guide_s_commands_give_its_table(shared, tmp_path, monkeypatch, name, table, figure):
    page = f"guide-{name}.md"
    monkeypatch.chdir(tmp_path)
    for file in FILES.split():
        Path(file).symlink_to(shared / "data" / file)
    Path(f"{name}.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        svybayes(*shlex.split(line)[1:])
    for code in blocks(page, "python") + (blocks("report.md", "python") if name == "brief" else []):
        exec(code, {})
    assert figure is None or Path("figures", figure).is_file()

    made = load(f"out/{name}").summary().to_frame(table).rename(index=str.strip)
    shown = re.findall(r"^\| (.+?) \|(.*)\|$", first_table(page), re.MULTILINE)[1:]
    assert len(shown) >= 3
    for label, cells in shown:
        for written, found in zip(cells.split("|"), made.loc[label], strict=False):
            assert numbers(written) == pytest.approx(numbers(found), rel=0.02, abs=0.03), label  # draws vary by machine


def test_every_key_of_the_translation_table_is_a_study_s():
    cells = re.findall(r"\| `([^`]+)` \|$", (DOCS / "translation.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert len(cells) > 25
    for cell in cells:
        keys = yaml.safe_load(cell.replace("\\|", "|"))
        sections = {key: keys.pop(key) for key in ("design", "data", "impute", "contrasts") if key in keys}
        analysis = {"name": "a"} | ({} if "describe" in keys else {"formula": "y ~ x"}) | keys
        parse(Study, {"name": "s", "data": {}, "analyses": [analysis]} | sections, cell)


@pytest.mark.slow
def test_the_weighting_guide_gives_its_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DOCS.parent / "examples", "examples")
    assert blocks("guide-weighting.md", "yaml")[0] in Path("examples/own-survey.yaml").read_text(encoding="utf-8")
    for line in "".join(blocks("guide-weighting.md", "sh")).splitlines():
        svybayes(*shlex.split(line)[1:])
    assert Path("export/own-survey-weighted-dta.R").is_file()
    record, page = load("out/own-survey").manifest["weighting"], (DOCS / "guide-weighting.md").read_text()
    for step in (record["drawn"], *record["steps"]):
        assert "| {rows:,} | {total:,.0f} | {largest:,.0f} | {kish:.2f} |".format(**step) in page


def test_the_weighting_guide_gives_its_opt_in_estimate(shared, tmp_path):
    (tmp_path / "study.yaml").write_text(blocks("guide-weighting.md", "yaml")[1], encoding="utf-8")
    svybayes("run", tmp_path / "study.yaml", "--data-dir", shared / "data", "--out", tmp_path, "--no-prefect")
    row = load(tmp_path / "vacancies").estimates.iloc[0]
    assert f"| From both models | {row['mean']:.1%} | {100 * row.se:.1f} |" in (DOCS / "guide-weighting.md").read_text()
