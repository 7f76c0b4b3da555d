"""What a real run gives its readers: the tables, the office files, the figures and the methods."""

import math
import warnings
from pathlib import Path
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from running import run, svybayes, write_study

from svybayes import InputError, load

pytestmark = pytest.mark.slow


def estimate(published, analysis, parameter, subgroup=None):
    rows = published.estimates.fillna({"subgroup": ""}).set_index(["analysis", "parameter", "subgroup"])
    return rows.loc[analysis, parameter, subgroup or ""]


def test_table_1_has_the_subgroups_as_columns_in_their_stated_order(published, awkward):
    table, data = published.summary().to_frame(1), published.analytic
    assert list(dict.fromkeys(table.columns.get_level_values(0))) == ["Overall", "Women", "Men", ""]
    assert list(table.index) == ["Score, mean", "High score", "Diet", "  Vegan", "  Mixed", f"  {awkward}"]
    women = data[data.sex == 2]
    assert table.loc["  Vegan", ("Women", "n")] == str((women.group == 3).sum())
    assert table.loc["Score, mean", ("Overall", "n")] == "590"
    share = np.average(women.high, weights=women.w)
    assert table.loc["High score", ("Women", "Estimate (95% CI)")].startswith(f"{share:.1%} (")
    tests = published.tests.query("analysis == 'sexes'").set_index("term").p_value
    for line, term in {"Score, mean": "y", "High score": "high", "Diet": "group"}.items():
        assert float(table.loc[line, ("", "p-value")]) == pytest.approx(tests[term], abs=0.005)


def test_models_stand_side_by_side_as_ratios_with_their_reference_level(published):
    table = published.summary().to_frame(2)
    ratios = table.xs("Odds ratio (95% CI)", axis=1, level=1)
    assert list(ratios.columns) == ["Crude", "Adjusted"]
    assert list(ratios.index[:3]) == ["Diet", "  Vegan", "  Mixed"]
    assert list(ratios.loc["  Mixed"]) == ["Reference"] * 2
    row = estimate(published, "adjusted", "C(group)[T.3]")
    assert ratios.loc["  Vegan", "Adjusted"] == "{:.2f} ({:.2f} to {:.2f})".format(
        *np.exp([*row[["mean", "lower", "upper"]]])
    )
    assert ratios.loc["Dose (mg)", "Crude"] == ""
    whole = published.tests.query("analysis == 'crude' and term == 'C(group)'").p_value.item()
    assert float(table.loc["Diet", ("Crude", "p-value")]) == pytest.approx(whole, abs=0.005)
    assert "Population: Dose (mg) is over -2." in published.summary().tables[1].notes[0][1]


def test_a_gap_between_percentages_is_in_points(published):
    cell = published.summary("contrasts").to_frame().iloc[0, 0]
    assert cell.replace("−", "-").startswith(f"{100 * estimate(published, 'contrasts', 'gap')['mean']:.1f}\xa0pp (")


def test_parquet_keeps_its_keys_beside_the_labels(published):
    row = estimate(published, "sexes", "share(group=3)", "sex=2")
    assert (row.label, row.subgroup_label) == ("Diet: Vegan", "Women")
    assert estimate(published, "adjusted", "difference(group=3 vs 1)").label == "Diet: Vegan minus Mixed"


def test_the_workbook_holds_numbers_and_no_formula(published, awkward):
    book = openpyxl.load_workbook(published.path / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert awkward in {cell.value for cell in cells}
    line = next(row for row in book["Table 1"].iter_rows() if row[0].value == "High score")
    row = estimate(published, "everyone", "mean(high)")
    assert [cell.value for cell in line[1:5]] == pytest.approx([600, row["mean"], row.lower, row.upper], rel=1e-12)
    assert line[2].number_format == "0.0%"
    line = next(row for row in book["Table 2"].iter_rows() if row[0].value == "Vegan")
    assert line[1].value == pytest.approx(math.exp(estimate(published, "crude", "C(group)[T.3]")["mean"]))


def test_the_word_file_has_the_same_tables_and_a_methods_paragraph_in_words(published):
    document, summary = docx.Document(published.path / "tables.docx"), published.summary()
    for number, table in enumerate(summary.tables, 1):
        rows = document.tables[number - 1].rows[-len(table.lines) :]
        for row, line in zip(rows, table.lines, strict=True):
            written = ["".join(cell.text.split()) for cell in row.cells]
            shown = [line.label, *(f"{cell.estimate}{cell.marks}{cell.interval}" for cell in line.cells)]
            assert written == ["".join(text.split()) for text in shown]
    text = "\n".join(paragraph.text for paragraph in document.paragraphs)
    assert "by Bayesian logistic regression on Diet. A further model added Dose (mg)." in text
    assert "~" not in text and "C(group)" not in text
    for cited, reference in {"Williams and Savitsky 2021": "Williams MR", "Rao and Scott (1984)": "Rao JNK"}.items():
        assert cited in text and reference in text


def test_the_exclusions_add_up(published):
    sheet = openpyxl.load_workbook(published.path / "tables.xlsx")["Exclusions"]
    counts = {row[0]: row[1:] for row in sheet.iter_rows(values_only=True)}
    outside = int((published.analytic.x <= -2).sum())
    assert counts["Respondents in the data"] == (600, 600)
    assert counts["Outside the population"] == (None, outside)
    assert counts["Analysed"] == (600, 600 - outside)
    assert counts["Missing: Score"] == (10, None)


def test_figures_are_in_the_data_s_units(published):
    axes = published.plot("adjusted", "curve").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Dose (mg)", "High score (%)")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), published.curves.query("analysis == 'adjusted'")["mean"])
    figure = published.plot("survival")
    assert figure.axes[0].get_xlabel() == "Years"
    assert [text.get_text() for text in figure.legends[0].texts] == ["Women", "Men"]
    assert [text.get_text() for text in published.plot("sexes", number=3).legends[0].texts] == ["Women", "Men"]
    axes = published.plot("crude", "forest").axes[0]
    assert axes.get_xscale() == "log"
    assert axes.lines[0].get_xdata()[1] == pytest.approx(
        math.exp(estimate(published, "crude", "C(group)[T.3]")["mean"])
    )
    with pytest.raises(InputError, match="Did you mean 'forest'"):
        published.plot("crude", "forrest")


def test_every_figure_is_saved_as_a_journal_asks(published, tmp_path, awkward):
    drawn = sorted(path.stem for path in (published.path / "figures").iterdir())
    svybayes("figures", published.path, "--to", tmp_path)
    assert sorted(path.stem for path in tmp_path.glob("*.pdf")) == drawn
    assert not [path for path in tmp_path.iterdir() if b"/Type3" in path.read_bytes()]
    texts = ElementTree.parse(published.path / "figures" / "crude-forest.svg").getroot().itertext()
    assert awkward in " ".join(" ".join(texts).split())


def test_areas_get_a_map_that_a_loaded_run_can_draw_again(tmp_path):
    run(Path(__file__).parents[2] / "examples" / "districts.yaml", tmp_path, "--analysis", "poverty")
    with pytest.warns(match="partial"):
        opened = load(next((tmp_path / "districts" / "partial").iterdir()))
    assert "shapes" not in opened.manifest["fits"][0]["details"]["areas"]
    areas = opened.areas.query("scale == 'area'").set_index("area")["mean"]
    names = pd.read_parquet(opened.path / "shapes.parquet").area
    np.testing.assert_allclose(opened.plot(kind="map").axes[0].collections[0].get_array(), 100 * areas[names])
    page = (opened.path / "report.html").read_text()
    assert "the gain in precision" in page and "Together the areas give" in page and "<image" not in page


def test_control_characters_and_other_scripts_in_labels_make_sound_figures(tmp_path, monkeypatch):
    levels = {"north": "北部\x1b", "south": "남부 \U0010fffd"}  # no font has the last
    book = {"name": "book", "describe": ["mean(y)"], "by": ["region"]}
    run(write_study(tmp_path, [book], labels={"y": "Score\x0b\x00", "region": {"levels": levels}}), tmp_path / "out")
    opened = load(tmp_path / "out" / "small")
    assert "北部" in "".join(ElementTree.parse(opened.path / "figures" / "book-bars.svg").getroot().itertext())
    printed = svybayes("figures", opened.path, "--to", tmp_path / "figures", "--format", "png", "--dpi", 50)
    assert printed.count("Warning:") == 1 and "No installed font has" in printed and "Glyph" not in printed
    if set("北部남부") & opened.plot().lacking:
        pytest.skip("no CJK font is installed; on Debian, apt-get install fonts-wqy-microhei")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Figure.savefig(opened.plot(), tmp_path / "plain.pdf")  # which says of each glyph that it lacks
    assert {str(one.message).split()[1] for one in caught} == {str(0x10FFFD)}
