"""A survey that makes its own weights, from the study file to the report and the export."""

import html
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fielded import BY_CLASS, BY_MODEL, ELIGIBILITY, PHASE, TOTALS, built, calibrated, fielded, redone, reference_survey
from running import manifest, run, svybayes, write_study
from surveys import CLUSTERED, DESIGNS, assert_same, imputations, stacked

from svybayes import describe, fit, load
from svybayes.data.weighting.record import record_of

STEPS = [ELIGIBILITY, BY_CLASS, calibrated(cap=70)]
ANALYSES = [
    {"name": "means", "describe": ["mean(y)", "total(y)"]},
    {"name": "book", "describe": ["mean(binary)"], "breakdowns": ["sex"]},
    {"name": "model", "formula": "y ~ x"},
]
LABELS = {"sex": {"label": "Sex", "levels": {0: "Men", 1: "Women's"}}, "y": "Score"}


def publish(folder, frame, design, analyses=ANALYSES[:1], code=0, **more):
    frame.to_csv(folder / "survey.csv", index=False)
    said = run(write_study(folder, analyses, design=design, **more), folder / "out", code=code)
    return said if code else load(folder / "out" / "small")


@pytest.fixture(scope="module")
def weighted(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("weighted"), fielded()
    rows = [(name, level, total) for name, own in TOTALS.items() for level, total in own.items()]
    pd.DataFrame(rows, columns=["variable", "level", "total"]).to_csv(folder / "totals.csv", index=False)
    design = CLUSTERED | {"steps": [*STEPS[:2], {"calibrate": STEPS[2]["calibrate"] | {"totals": "totals.csv"}}]}
    return publish(folder, frame.assign(y=frame.y.where(frame.status == 1)), design, ANALYSES, labels=LABELS)


def test_the_weights_of_every_step_are_published(weighted):
    frame, weights = fielded(), weighted.weights
    steps = ["weight_1_eligibility", "weight_2_nonresponse", "weight_3_calibrate"]
    assert list(weights) == ["id", "base_weight", *steps, "final_weight"]
    for count, name in enumerate(["base_weight", *steps]):
        assert weights[name].to_numpy() == pytest.approx(redone(frame, STEPS[:count]))
    final = weighted.analytic[weighted.manifest["design"]["weight"]]
    assert list(final) == list(weights.final_weight) == list(weighted.replicate_weights.full_weight)
    assert weighted.analytic.w.to_numpy() == pytest.approx(frame.w)
    assert "totals.csv" in [item["name"] for item in weighted.manifest["inputs"]]


def test_the_response_rates_are_aapor_s(weighted):
    frame, rates = fielded(), {rate["name"]: rate for rate in weighted.manifest["weighting"]["rates"]}
    for key, weight in [("unweighted", None), ("weighted", frame.w)]:
        _, done, refused, out, unknown = np.bincount(frame.status, weight)
        e = (done + refused) / (done + refused + out)
        right = [done / (done + refused + share * unknown) for share in (1, e, 0)]
        assert [rates[name][key] for name in ("RR1", "RR3", "RR5")] == pytest.approx(right)


def test_a_subsample_that_is_followed_up_stands_for_its_class_in_the_weighted_rate():
    frame = fielded()
    (rate,) = record_of(built(frame, CLUSTERED, PHASE, BY_CLASS).weighting)["rates"]
    assert rate["weighted"] == pytest.approx(np.average(frame.status == 1, weights=redone(frame, [PHASE])))
    assert rate["unweighted"] == pytest.approx((frame.status[frame.lab == 1] == 1).mean())


def test_the_report_follows_the_estimates_through_the_steps(weighted):
    from svybayes.reports.tables.sample.weighting import weighting_tables

    frame, (_, steps, margins, moves) = fielded(), weighting_tables(weighted._report())
    weights = [redone(frame, STEPS[:count]) for count in range(4)]
    kish = [(own != 0).sum() * (own @ own) / own.sum() ** 2 for own in weights]
    assert [line.cells[-2].value for line in steps.lines] == pytest.approx(kish)
    weights, women = [own * (frame.status == 1) for own in weights], frame.sex == 1
    shares = [women[frame.status == 1].mean(), np.average(women, weights=weights[0]), 23 / 45, 23 / 45]
    assert [cell.value for line in margins.lines if line.label == "Women's" for cell in line.cells] == pytest.approx(
        shares
    )
    found = [[cell.value for cell in line.cells[:4]] for line in moves.lines if line.role != "heading"]
    assert found[0] == pytest.approx([np.average(frame.y, weights=own) for own in weights])
    assert found[4] == pytest.approx([np.average(frame.binary, weights=own * women) for own in weights])
    assert found[5] == pytest.approx([np.polyfit(frame.x, frame.y, 1, w=own**0.5)[0] for own in weights], abs=0.002)
    page = html.unescape((weighted.path / "report.html").read_text())
    for words in ["<h2>Weighting</h2>", "RR3 of AAPOR", "within classes of band", "by raking", "no weight above 70"]:
        assert words in page


def test_a_withheld_estimate_is_not_followed(tmp_path):
    analyses = [{"name": "a", "describe": ["mean(y)"], "by": ["big"]}]
    more = {"derive": {"big": "x > 2.2"}, "report": {"suppress": {"min_n": 50}}}
    page = (
        publish(tmp_path, fielded(), CLUSTERED | {"steps": STEPS}, analyses, **more).path / "report.html"
    ).read_text()
    assert len(re.findall("<tr class=.row", page.partition("How the estimates move")[2].partition("</table>")[0])) == 1


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
def test_an_export_has_the_chosen_columns_with_their_labels(weighted, tmp_path, kind):
    svybayes("export", weighted.path, "--format", kind, "--columns", "Y,sex", "--to", tmp_path)
    read = {"dta": pyreadstat.read_dta, "sav": pyreadstat.read_sav, "xpt": pyreadstat.read_xport}[kind]
    table, about = read(str(tmp_path / f"small-weighted.{kind}"))
    assert list(table) == ["id", "y", "sex", "final_weight", *(f"replicate_{r}" for r in range(1, 37))]
    assert list(table.id) == list(np.flatnonzero(fielded().status == 1))
    assert about.column_names_to_labels["y"] == "Score"
    if kind == "xpt":
        assert "1 = 'Women''s'" in (tmp_path / "small-weighted-xpt.sas").read_text()
    else:
        assert about.variable_value_labels["sex"] == {0: "Men", 1: "Women's"}
    multiplier = re.search(r"multiplier\((.*?)\)", (tmp_path / f"small-weighted-{kind}.do").read_text())[1]
    totals = table.y @ table.iloc[:, 3:]
    assert np.sqrt(float(multiplier) * ((totals - totals.iloc[0]) ** 2).sum()) == pytest.approx(
        weighted.estimates.se[1], rel=0.01
    )


def in_r(published, folder, kinds, estimate="svymean(~y, design)"):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(survey); library(haven)"], capture_output=True).returncode
    ):
        pytest.skip("R with survey and haven is not installed")
    for kind in kinds:
        svybayes("export", published.path, "--format", kind, "--to", folder)
    lines = [
        f'source("small-weighted-{kind}.R"); m <- {estimate}; cat(coef(m), SE(m), design$degf, "\\n")' for kind in kinds
    ]
    done = subprocess.run(
        ["Rscript", "-e", ";".join(["options(digits=12)", *lines])], cwd=folder, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr
    return [list(map(float, line.split())) for line in done.stdout.splitlines()]


@pytest.mark.slow
def test_r_gets_the_linearised_errors_from_every_format(weighted, tmp_path):
    row = weighted.estimates.iloc[0]
    for mean, se, df in in_r(weighted, tmp_path, ["dta", "sav", "xpt", "csv"]):
        assert (mean, df) == pytest.approx((row["mean"], row.df))
        assert se == pytest.approx(row.se, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["published-about-full", "built-about-mean", "opt-in"])
def test_r_gets_the_errors_of_replicates_exactly(tmp_path, design):
    reference_survey().to_csv(tmp_path / "reference.csv", index=False)
    reference = {"reference": {"data": "reference.csv", "design": CLUSTERED, "model": "C(band) + x"}}
    keys = DESIGNS.get(design, {"psu": "c", "replicates": {"method": "fay"}})
    steps = [reference] if design == "opt-in" else [ELIGIBILITY, BY_MODEL, calibrated(), {"trim": {"cap": 90}}]
    published = publish(tmp_path, fielded(), keys | {"steps": steps})
    assert in_r(published, tmp_path, ["csv"])[0] == pytest.approx(
        list(published.estimates.loc[0, ["mean", "se", "df"]])
    )


@pytest.mark.slow
def test_stacked_imputations_each_have_their_weights(tmp_path):
    data = {"files": ["survey.csv"], "imputations": {"column": "imputation"}}
    frames, design = imputations(fielded(), ["y"]), DESIGNS["published-about-full"] | {"steps": STEPS}
    published = publish(tmp_path, stacked(frames), design, data=data)
    (found,) = in_r(published, tmp_path, ["dta"], "mitools::MIcombine(with(design, svymean(~y)))")
    assert found[:2] == pytest.approx(list(published.estimates.loc[0, ["mean", "se"]]))

    frames = imputations(fielded(), ["band"])
    published = publish(tmp_path, stacked(frames), design, data=data)
    assert published.weights.final_weight.to_numpy() == pytest.approx(
        np.concatenate([redone(one, STEPS) for one in frames])
    )
    assert "differ in their weights" in svybayes("export", published.path, "--to", tmp_path, code=2)


@pytest.mark.slow
def test_an_export_takes_any_names_and_values(tmp_path):
    frame = fielded().rename(columns={"w": "final_weight", "x": "größe (cm)", "z": "in", "t": "replicate_1"})
    frame = frame.assign(id=frame.id + 2**60, town=np.where(frame.sex, 'Zürich "Ost"', None), flag=frame.y > 1)
    used = ["mean(`größe (cm)`)", "mean(`in`)", "mean(replicate_1)", "share(town)", "mean(flag)"]
    design = {"weight": "final_weight", "steps": [BY_CLASS]}
    published = publish(tmp_path, frame, design, [{"name": "a", "describe": used}])
    assert published.manifest["design"]["weight"] == "final_weight_2"
    for kind in ("csv", "sav", "xpt", "dta"):
        said = " ".join(svybayes("export", published.path, "--format", kind, "--to", tmp_path / f"a.{kind}").split())
    assert "differ by about 7%" in said and "'in' is in_2" in said
    table, right = pd.read_stata(tmp_path / "a.dta"), frame[frame.status == 1]
    assert list(table.id) == list(map(str, right.id)) and list(table.town) == list(right.town.fillna(""))
    assert list(table.flag) == list(right.flag) and list(table.data_replicate_1) == list(right.replicate_1)
    assert table.final_weight.sum() == pytest.approx(frame.final_weight.sum())
    assert "Did you mean 'town'" in svybayes("export", published.path, "--columns", "twon", "--to", tmp_path, code=2)
    assert "is left alone" in svybayes(
        "export", published.path, "--format", "csv", "--to", tmp_path / "survey.csv", code=2
    )


@pytest.mark.slow
def test_a_changed_file_of_totals_makes_a_new_run(tmp_path):
    design, found = CLUSTERED | {"calibrate": {"totals": "totals.csv"}}, []
    for total in (20_000, 30_000):
        (tmp_path / "totals.csv").write_text(f"sex,total\n0,20000\n1,{total}\n")
        found.append(publish(tmp_path, fielded(), design).weights.final_weight.sum())
    assert found == pytest.approx([40_000, 50_000])
    assert json.dumps(manifest(tmp_path / "out" / "small" / "latest")["weighting"]["rates"]) == "[]"


BOOK_DESIGNS = {
    "census": {"weight": "w", "strata": "h", "fpc": "chance"},
    **{name: DESIGNS[name] for name in ("unclustered", "two-stages", "lonely-averaged", "published-about-full")},
}


@pytest.mark.slow
@pytest.mark.parametrize("design", [*BOOK_DESIGNS, "opt-in", "without-room"])
def test_a_book_s_cells_and_changes_are_those_of_ordinary_subgroups(design, monkeypatch):
    if design == "without-room":
        monkeypatch.setattr("svybayes.data.design.weighted_variance._MOST_IN_CELLS", 10)
    frame = fielded()
    frame = frame.assign(chance=np.where(frame.h < 6, 1, 0.3), area=frame.h // 6, y=frame.y.mask(frame.z > 1))
    reference = {"reference": {"data": reference_survey(), "design": CLUSTERED, "model": "C(band) + x"}}
    steps = [reference] if design == "opt-in" else [ELIGIBILITY, BY_MODEL, PHASE, calibrated(), {"trim": {"cap": 100}}]
    keys = {"design": BOOK_DESIGNS.get(design, {}) | {"steps": steps}, "by": ["area", "t"]}
    cells = describe(frame, ["mean(y)", "total(y)"], breakdowns=["sex"], change={"over": "t"}, **keys)
    alone = describe(frame, ["mean(y)", "total(y)"], **keys | {"by": ["area", "t", "sex"]})
    rows = cells.estimates.set_index(["subgroup", "parameter"])
    assert_same(rows.loc[alone.estimates.set_index(["subgroup", "parameter"]).index], alone.estimates)
    change = alone.contrast("`mean(y)`['area=0, t=1, sex=1'] - `mean(y)`['area=0, t=0, sex=1']").iloc[0]
    cell = cells.cells.astype({"area": str, "t": str}).query("area == '0' and t == '1' and level == '1'").iloc[0]
    assert (cell.change, cell.change_se) == pytest.approx((change["mean"], change.se))


@pytest.mark.slow
@pytest.mark.parametrize("benchmark", [False, True])
def test_mrp_on_an_opt_in_sample_is_not_told_to_benchmark(benchmark):
    cells = pd.DataFrame(
        [(h, band, 9000 / 4**band) for h in range(12) for band in range(3)], columns=["h", "band", "N"]
    )
    areas = {"by": "h", "population": cells, "count": "N", "benchmark": benchmark}
    said = " ".join(fit(fielded(), "y ~ C(band) + C(h)", areas=areas, design={}, sampler={"chains": 2}).warnings)
    assert "benchmark: true" not in said
    assert (
        "brings back the selection bias" if benchmark else "it is the selection bias that the model removes"
    ) in said


@pytest.mark.slow
def test_an_imputed_variable_in_a_table_of_totals_is_calibrated_in_each_imputation():
    frames, totals = imputations(fielded(), ["band"]), TOTALS["band"]
    wide = fielded().drop(columns="band").assign(**{f"band{k + 1}": one.band for k, one in enumerate(frames)})
    design = CLUSTERED | {"calibrate": {"totals": pd.DataFrame({"band": list(totals), "total": totals.values()})}}
    found = describe(wide, ["count(band)"], design=design, imputations={"variables": {"band": "band[0-9]"}})
    assert list(found.estimates["mean"]) == pytest.approx(list(totals.values()))


@pytest.mark.slow
def test_a_variable_in_a_table_of_totals_can_be_imputed():
    frame, totals = fielded(), TOTALS["sex"]
    steps = [BY_CLASS, {"calibrate": {"totals": pd.DataFrame({"sex": list(totals), "total": totals.values()})}}]
    keys = {"design": CLUSTERED | {"steps": steps}, "impute": {"variables": ["sex"], "count": 2}}
    found = describe(frame.assign(sex=frame.sex.mask(frame.z > 1.2)), ["total(sex)", "mean(y)"], **keys)
    assert found.estimates["mean"][0] == pytest.approx(totals[1])
