import jax
import numpy as np
import pandas as pd
import pytest
from fitting_methods import built, fitted
from scipy import special, stats

from svybayes.data.simulated import yiu
from svybayes.errors import InputError
from svybayes.models.case_cohort import likelihood
from svybayes.reports.words.findings import say
from svybayes.study import Sampler

KEYS = {"method": "case-cohort", "family": "cox"}


def log_partial_likelihood(frame, eta):
    """Breslow's, for each row of `eta`."""
    time, event = frame["time"].to_numpy(), frame["event"].to_numpy() > 0
    return np.sum(eta[:, event] - np.log(np.exp(eta) @ (time[:, None] >= time[event])), axis=1)


def small_cohort():
    """Simulated, with tied times and with two cases unmeasured."""
    rng = np.random.default_rng(0)
    g, a = rng.integers(2, size=70), rng.standard_normal(70)
    z, other = 0.7 * a + 0.5 * g + rng.standard_normal((2, 70))
    failure, censoring = rng.exponential(3 * np.exp(-0.6 * z)), rng.uniform(0.3, 1.5, 70)
    frame = pd.DataFrame(
        {"time": np.minimum(failure, censoring).round(1), "event": failure < censoring, "g": g, "a": a}
    )
    measured = (frame["event"] & (frame["event"].cumsum() > 2)) | (~frame["event"] & (rng.random(70) < 0.35))
    return frame.assign(z=np.where(measured, z, np.nan), other=np.where(measured, other, np.nan))


def assert_is_equation_2_8(table, frame, columns):
    """The prior, normal(0, 0.5), times the partial likelihood averaged over imputations: (draws, rows, columns)."""
    coefficients = np.random.default_rng(1).normal(0, 0.5, columns.shape[::2])
    masses = special.softmax(log_partial_likelihood(frame, np.einsum("drc,dc->dr", columns, coefficients)))
    mean = masses @ coefficients
    sd = np.sqrt(masses @ (coefficients - mean) ** 2)
    assert (abs(table["mean"] - mean) < 0.08 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05)


@pytest.mark.slow
def test_the_bootstrap_model_has_the_posterior_of_the_thesis():
    frame, rng, draws = small_cohort(), np.random.default_rng(2), 60_000
    priors = dict.fromkeys(["z", "g"], "normal(0, 0.5)")
    _, table = fitted(frame, "Surv(time, event) ~ z + g", expensive="z", priors=priors, sampler={"draws": 2000}, **KEYS)
    columns = np.tile(frame[["z", "g"]].to_numpy(), (draws, 1, 1))
    for _, cell in frame.groupby("g"):
        seen = cell["z"].dropna().to_numpy()
        cumulative = rng.dirichlet(np.ones(len(seen)), draws).cumsum(axis=1)
        for row in cell.index[cell["z"].isna()]:
            columns[:, row, 0] = seen[np.argmax(cumulative > rng.random((draws, 1)), axis=1)]
    assert_is_equation_2_8(table, frame, columns)


@pytest.mark.slow
def test_the_normal_model_has_the_posterior_of_the_thesis():
    frame, rng, draws, names = small_cohort(), np.random.default_rng(2), 60_000, ["z", "other"]
    keys = {"expensive": names, "auxiliary": "a", "priors": dict.fromkeys(names, "normal(0, 0.5)")}
    fit, table = fitted(frame, "Surv(time, event) ~ z + other", sampler={"draws": 2000}, **keys, **KEYS)
    assert "a normal regression on a" in fit.results[0].methods
    seen, z = frame["z"].notna().to_numpy(), frame[names].to_numpy()
    v = np.column_stack([np.ones(len(frame)), frame["a"]])
    estimates = np.linalg.lstsq(v[seen], z[seen])[0]
    residuals = z[seen] - v[seen] @ estimates
    roots = np.linalg.cholesky(stats.invwishart.rvs(seen.sum() - 2, residuals.T @ residuals, draws, rng)).mT
    slopes = estimates + np.linalg.cholesky(np.linalg.inv(v[seen].T @ v[seen])) @ rng.normal(size=(draws, 2, 2)) @ roots
    imputed = v @ slopes + rng.normal(size=(draws, len(frame), 2)) @ roots
    assert_is_equation_2_8(table, frame, np.where(seen[:, None], z, imputed))


def test_with_nothing_missing_it_is_the_cox_posterior():
    frame = small_cohort()
    problem = built(frame, "Surv(time, event) ~ a + g", expensive="a", priors={"a": "flat", "g": "flat"}, **KEYS)
    cohort = problem.cohort()[0]
    positions = np.random.default_rng(0).standard_normal((5, cohort.size))
    found = jax.jit(jax.vmap(cohort.log_density))(positions)
    expected = log_partial_likelihood(frame, positions[:, :2] @ frame[["a", "g"]].to_numpy().T)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-9)
    assert "add the rest of the cohort" in say(problem.about.warnings[0])


@pytest.mark.parametrize(("spread", "most", "error"), [(0.3, 0.2, 1e-8), (1.0, 3.0, 1e-6), (2.0, 30.0, 1e-3)])
def test_the_interpolation_over_atoms_is_accurate(spread, most, error):
    rng = np.random.default_rng(0)
    risks, masses = rng.lognormal(0, spread, (3, 200)), rng.dirichlet(np.ones(200), 3)
    exposure, cell = most * rng.random(500) ** 4, rng.integers(3, size=500)
    exact = np.log(np.sum(masses[cell] * np.exp(-exposure[:, None] * risks[cell]), axis=1))
    interpolate = jax.jit(likelihood.over_atoms, static_argnums=0)
    found = -exposure * np.exp(interpolate(likelihood._log_mean_hazard, exposure, cell, risks, masses))
    np.testing.assert_allclose(found, exact, atol=error)


@pytest.mark.slow
def test_influences_reproduce_the_posterior_spread_and_clusters_widen_it():
    once, _ = yiu.case_cohort(0, n=500, eta=0.04, fraction=0.16)
    frame = pd.concat([once.reset_index(names="psu")] * 3, ignore_index=True)
    keys = {"expensive": "z", "covariate_model": "normal", **KEYS}
    _, table = fitted(frame, "Surv(time, event) ~ z", design={"psu": "psu"}, sampler={"chains": 2}, **keys)
    assert table.loc["z", "deff"] == pytest.approx(3, rel=0.02)
    problem = built(frame, "Surv(time, event) ~ z", **keys)
    chains = problem.sample(Sampler(chains=2), 0)
    assert np.linalg.norm(problem._influence(chains)) == pytest.approx(chains.positions.std(), rel=0.15)


def test_a_composition_enters_as_log_ratios():
    frame, _ = yiu.fatty_acid_cohort(0, n=1500, subcohort=100)
    seen = frame["rest"].notna()
    frame.loc[seen.idxmax(), "acid2"] = 0
    keys = {"expensive": ["acid1", "acid2"], "composition": ["acid1", "acid2", "rest"]}
    problem = built(frame, "Surv(time, event) ~ acid1 + acid2 + age", **keys, **KEYS)
    assert list(problem.about.priors) == ["log(acid1/rest)", "log(acid2/rest)", "age"]
    parts = frame.loc[seen, keys["composition"]].to_numpy()
    expected = np.log(np.where(parts > 0, parts, parts[parts > 0].min() / 2)[:, :2] / parts[:, 2:])
    np.testing.assert_allclose(np.diff(problem.x[seen, :2], axis=0), np.diff(expected, axis=0), atol=1e-12)


def test_the_bootstrap_warns_of_a_continuous_covariate_that_it_should_not_ignore():
    frame, _ = yiu.case_cohort(0)
    frame = frame.assign(related=frame["z_complete"] + np.cos(frame.index), unrelated=np.cos(frame.index))
    keys = {"expensive": "z", "covariate_model": "bootstrap", **KEYS}
    assert "they are related" in say(built(frame, "Surv(time, event) ~ z + related", **keys).about.warnings[0])
    assert not built(frame, "Surv(time, event) ~ z + unrelated", **keys).about.warnings


@pytest.mark.parametrize(
    ("terms", "keys", "message"),
    [
        ("z", {"family": "gaussian"}, "family: cox"),
        ("z", {"expensive": []}, "needs `expensive`"),
        ("g", {}, "not among the formula's covariates"),
        ("z + s(a)", {}, "takes no group terms or s"),
        ("z", {"design": {"weight": "w"}}, "takes no weights"),
        ("z", {"auxiliary": "z"}, "also in"),
        ("z", {"auxiliary": "event"}, "part of the response"),
        ("z", {"auxiliary": "a", "covariate_model": "bootstrap"}, "which is continuous"),
        ("z * a", {}, "in no interaction"),
        ("z", {"auxiliary": "unseen"}, "nobody was measured"),
        ("z", {"auxiliary": "unseen", "covariate_model": "normal"}, "on the measured rows"),
        ("z", {"domain": "event OR z IS NULL"}, "only one kind"),
        ("z + other", {"composition": ["z", "other"]}, "then one that is not"),
        ("z", {"composition": ["z", "other"]}, "must be 0 or more"),
    ],
)
def test_what_the_method_cannot_honour_is_refused(terms, keys, message):
    frame = small_cohort().assign(w=lambda f: 1 + f["g"], unseen=lambda f: f["z"].isna() & (f["g"] == 1))
    with pytest.raises(InputError, match=message):
        built(frame, f"Surv(time, event) ~ {terms}", **KEYS | {"expensive": "z"} | keys)
