"""An earlier posterior as a prior, against the product of two normal distributions."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import LINEAR, manifest, run, write_study, write_survey
from scipy import linalg, special, stats
from surveys import CLUSTERED, imputations, stacked

import svybayes
from svybayes import InputError
from svybayes.data.sources.files import Finder
from svybayes.study import Study
from svybayes.tasks.ingest.earlier_runs import with_earlier_runs

pytestmark = pytest.mark.filterwarnings("ignore::svybayes.SurveyWarning")
LINE = ["Intercept", "x"]


def sample(seed, rows=1600, slope=0.5):
    rng, c = np.random.default_rng(seed), np.arange(rows) % 80
    frame = pd.DataFrame({"h": c // 4, "c": c, "w": rng.lognormal(3, 0.4, rows), "x": rng.normal(3, 1, rows)})
    frame["y"] = 1 + slope * frame.x + rng.normal(size=rows) + rng.normal(0, 0.3, 80)[c]
    frame["grade"] = np.digitize(frame.y, [2, 3])
    return frame.assign(g=rng.choice(list("abc"), rows), z=rng.normal(size=rows), ill=(frame.y > 3) * 1)


def fit(frame, formula="y ~ x", design=CLUSTERED, **keys):
    return svybayes.fit(frame, formula, design=design, **{"small_sample": "none", **keys})


def line(frame, keep=True):
    """Weighted least squares, and its linearised covariance."""
    x, w = np.column_stack([np.ones(len(frame)), frame.x]), frame.w.to_numpy() * keep
    bread = np.linalg.inv(x.T * w @ x)
    value = bread @ (x.T * w) @ frame.y.to_numpy()
    totals = pd.DataFrame(x * (w * (frame.y.to_numpy() - x @ value))[:, None] @ bread).groupby(frame.c).sum()
    gaps = (totals - totals.groupby(totals.index // 4).transform("mean")).to_numpy()
    return value, 4 / 3 * gaps.T @ gaps


def assert_is_product(estimates, before, now, weight, room=0.02):
    first, second = weight * np.linalg.inv(before[1]), np.linalg.inv(now[1])
    covariance = np.linalg.inv(first + second)
    mean, found = covariance @ (first @ before[0] + second @ now[0]), estimates.set_index("parameter").loc[LINE]
    assert np.abs((found["mean"] - mean) / found["se"]).max() < 2 * room
    np.testing.assert_allclose(found["se"], np.diag(covariance) ** 0.5, rtol=room)
    return mean, covariance


def on_a_grid(frame, keep, prior):
    """The means and sds of the line, under a normal prior and the adjusted likelihood of docs/adjustment.md."""
    x, y, w = np.column_stack([np.ones(len(frame)), frame.x]), frame.y.to_numpy(), frame.w.to_numpy() * keep
    w, value = w / w[keep].mean(), line(frame, keep)[0]
    sigma = np.sqrt(w @ (y - x @ value) ** 2 / w.sum())
    z = (y - x @ value) / sigma
    scores = np.column_stack([x * z[:, None] / sigma, z**2 - 1])  # in the coefficients and log sigma
    totals = pd.DataFrame(scores * w[:, None]).groupby(frame.c).sum()
    gaps = (totals - totals.groupby(totals.index // 4).transform("mean")).to_numpy()
    effects, axes = linalg.eigh(4 / 3 * gaps.T @ gaps, linalg.block_diag(x.T * w @ x / sigma**2, 2 * w.sum()))
    steps = np.stack(np.meshgrid(*3 * [np.linspace(-6, 6, 25)]), axis=-1).reshape(-1, 3) * np.sqrt(effects)
    points = np.append(value, np.log(sigma)) + steps @ axes.T
    rows = stats.norm.logpdf(y[keep], points[:, :2] @ x[keep].T, np.exp(points[:, 2:])) + z[keep] ** 2 / 2
    along, w = scores[keep] @ axes, w[keep]
    coordinates = np.linalg.solve(along.T * w @ along, along.T * w @ (rows + np.log(sigma)).T)
    logs = rows @ w / effects.max() - (1 / effects - 1 / effects.max()) @ coordinates**2 / 2
    logs += stats.multivariate_normal(*prior).logpdf(points[:, :2]) + points[:, 2]  # sigma's prior is nearly flat
    mean = (masses := special.softmax(logs)) @ points[:, :2]
    return mean, np.sqrt(masses @ (points[:, :2] - mean) ** 2)


def codes(found):
    return {one.code for result in found.results for one in result.findings}


@pytest.fixture(scope="module")
def earlier():
    return fit(sample(1))


def test_the_posterior_is_the_product_and_so_are_its_margins_contrasts_and_tests(earlier):
    borrow = {"run": earlier, "weight": 0.5, "parameters": LINE}
    found = fit(sample(2), borrow=borrow, margins={"variable": "x", "at": [3]}, contrasts={"at3": "Intercept + 3 * x"})
    mean, covariance = assert_is_product(found.estimates, line(sample(1)), line(sample(2)), 0.5)
    at, rows = np.array([1, 3]), found.estimates
    np.testing.assert_allclose(
        rows[rows.kind.isin(["margin", "contrast"])].se, [(at @ covariance @ at) ** 0.5] * 2, 0.02
    )
    assert found.tests.wald[0] == pytest.approx(mean[1] ** 2 / covariance[1, 1], rel=0.04)
    assert "raised to the power 0.5" in found.results[0].methods
    assert "(borrowed)" in found.results[0].priors["x"] and "(default)" in found.results[0].priors["sigma"]


@pytest.mark.slow
def test_subgroups_borrow_from_their_own_level():
    before, now = sample(1).replace({"g": {"a": "d"}}), sample(2)
    found = fit(now, by="g", borrow={"run": fit(before, by="g"), "parameters": LINE})
    own = found.estimates[found.estimates.subgroup == "g=b"]
    # On so few rows the likelihood is sampled, not taken as normal, so the posterior is no product of normals.
    mean, sd = on_a_grid(now, (now.g == "b").to_numpy(), line(before, (before.g == "b").to_numpy()))
    own = own.set_index("parameter").loc[LINE]
    assert np.abs((own["mean"] - mean) / sd).max() < 0.04
    np.testing.assert_allclose(own["se"], sd, rtol=0.02)
    assert next(w for w in found.warnings if "borrows nothing" in w).startswith("g=a")


@pytest.mark.slow
def test_imputations_and_replicates_on_either_side(earlier):
    versions = imputations(sample(1), ["y"], 4)
    values, covariances = map(np.array, zip(*map(line, versions), strict=True))
    before = fit(stacked(versions), imputations={"column": "imputation"})
    stretch = stats.t.ppf(0.975, before.estimates.df.min()) / 1.96
    pooled = values.mean(axis=0), (covariances.mean(axis=0) + 1.25 * np.cov(values.T)) * stretch**2
    design = CLUSTERED | {"replicates": {"method": "jackknife"}}
    found = fit(sample(2), design=design, borrow={"run": before, "parameters": LINE})
    assert_is_product(found.estimates, pooled, line(sample(2)), 1, room=0.03)

    versions, keys = imputations(sample(2), ["y"]), {"borrow": {"run": earlier, "parameters": LINE}}
    each = np.array([fit(one, **keys).estimates.loc[1, ["mean", "se"]] for one in versions], dtype=float)
    found = fit(stacked(versions), imputations={"column": "imputation"}, **keys).estimates.loc[1]
    assert found["se"] == pytest.approx((np.mean(each[:, 1] ** 2) + 4 / 3 * each[:, 0].var(ddof=1)) ** 0.5, rel=0.01)


@pytest.mark.slow
def test_what_is_doubtful_is_said(earlier):
    agreeing = fit(sample(1).assign(y=sample(1).y + 0.01), borrow=earlier)
    assert not {code for code in codes(agreeing) if code.startswith(("borrowed-", "prior-"))}
    assert "borrowed-conflict" in codes(fit(sample(2, slope=0.8), borrow=earlier))
    wider = fit(sample(2), "y ~ x + z", borrow=earlier, priors={"x": "normal(0, 1)"})
    assert "borrowed-terms-differ" in codes(wider)
    assert wider.results[0].details["borrowed"]["parameters"] == ["Intercept"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "formula", "keys", "message"),
    [
        ("y ~ x", "z ~ x", {}, "response is 'y'"),
        ("ill ~ x", "ill ~ x", {"family": "bernoulli"}, "family is 'gaussian'"),
        ("y ~ x", "y ~ x + offset(z)", {}, "offset is 'none'"),
        ("y ~ x", "y ~ x", {"by": "g"}, "the same `by`"),
        ("y ~ g", "y ~ g", {"domain": "g <> 'a'"}, "base level of g was 'a', and is now 'b'"),
        ("y ~ rcs(x, 3)", "y ~ rcs(x, 3)", {}, "takes its knots"),
        ("y ~ scale(x)", "y ~ scale(x)", {}, "'scale.x.' meant something else"),
    ],
)
def test_names_that_meant_something_else_are_refused(before, formula, keys, message):
    with pytest.raises(InputError, match=message):
        fit(sample(2), formula, borrow=fit(sample(1), before), **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("ill ~ x + g", "bernoulli"),
        ("grade ~ x", "ordinal"),
        ("Surv(w, ill) ~ z", "cox"),
        ("y ~ x + (1 | c)", "gaussian"),
    ],
)
def test_a_twin_sample_halves_the_variance(formula, family):
    before = fit(sample(1), formula, family=family)
    found = fit(sample(1).assign(w=sample(1).w * 2), formula, family=family, borrow=before)
    names = found.results[0].details["borrowed"]["parameters"]
    then, now = (one.estimates.set_index("parameter").loc[names] for one in (before, found))
    assert names == list(before.results[0].priors)
    np.testing.assert_allclose(now["se"], then["se"] / 2**0.5, rtol=0.12)
    assert (np.abs(now["mean"] - then["mean"]) < 0.25 * then["se"]).all()


def test_other_refusals(earlier):
    with pytest.raises(InputError, match="these same rows"):
        fit(sample(1).sample(frac=1, random_state=0), "y ~ x + z", borrow=earlier)
    with pytest.raises(InputError, match="'z' under `parameters`"):
        fit(sample(2), borrow={"run": earlier, "parameters": "z"})
    with pytest.raises(InputError, match="fix some combination"):
        fit(sample(2), borrow=fit(sample(1).assign(h=0, c=np.arange(1600) % 2)))
    with pytest.raises(InputError, match="less than or equal to 1"):
        fit(sample(2), borrow={"run": earlier, "weight": 2})
    with pytest.raises(InputError, match="no effect with `method: betel`"):
        fit(sample(2), borrow=earlier, method="betel")


def test_a_run_of_the_first_release(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "released" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    old = svybayes.load(tmp_path / "out" / "small").estimates.set_index(["analysis", "subgroup", "parameter"])
    now = sample(2, slope=2).assign(region=["north", "south"] * 800)
    found = fit(now, by="region", borrow={"run": tmp_path / "out" / "small", "analysis": "regional"})
    assert found.results[1].priors["x"].startswith(f"normal({old.loc['regional', 'region=south', 'x']['mean']:.4g}, ")


@pytest.mark.slow
def test_an_earlier_run_is_an_input_of_the_study(tmp_path):
    out, folder = tmp_path / "out", tmp_path / "now"
    run(write_study(tmp_path / "before", [LINEAR], "before"), out)
    write_survey(folder, shift=0.05)
    study = write_study(folder, [LINEAR | {"borrow": {"run": "../out/before", "weight": 0.5}}])
    run(study, out)
    first = manifest(out / "small" / "latest")
    assert first["inputs"][1]["name"] == "../out/before/latest/manifest.json"
    assert first["fits"][0]["details"]["borrowed"]["run_id"] == manifest(out / "before" / "latest")["run_id"]
    assert "Power prior distributions" in (out / "small" / "latest" / "report.html").read_text()
    assert "nothing is new" in run(study, out)

    write_survey(tmp_path / "before", shift=0.1)
    run(tmp_path / "before" / "before.yaml", out)
    run(study, out)
    assert not manifest(out / "small" / "latest")["fits"][0]["cached"]

    assert "this same study" in run(write_study(folder, [LINEAR | {"borrow": "../out/small"}]), out, code=2)
    same = write_study(tmp_path / "before", [LINEAR | {"borrow": "../out/before"}], "again")
    assert "same rows of survey.csv" in run(same, out, code=2)

    def served(path):
        with_earlier_runs(Study(name="s", data={}, analyses=[LINEAR | {"borrow": path}]), Finder(folder, confine=True))

    with pytest.raises(InputError, match="outside the data folder"):
        served("../out/before")
    shutil.copytree(out / "before" / "latest", folder / "copy")
    served("copy")
    (folder / "copy" / "estimates.parquet").write_bytes(b"")
    with pytest.raises(InputError, match="has changed since"):
        served("copy")
