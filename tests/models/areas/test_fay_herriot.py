"""Area-level models against dense linear algebra, quadrature and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import svybayes
from svybayes.data.simulated import districts
from svybayes.models.areas.latent import Given, Model
from svybayes.models.areas.neighbours import Graph
from svybayes.models.mixed.effects.direct_variances import variance_function

VILLAGES = {"weight": "weight", "strata": "province", "psu": "village"}
COUNTED = {"by": "district", "population": districts.districts(), "count": "people"}
# A ring with a chord, a separate path, and an island.
PAIRS = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [0, 4], [1, 3], [5, 6], [6, 7]])


def fay_herriot(frame, formula, areas, **keys):
    return svybayes.fit(frame, formula, method="fay-herriot", areas=areas, **keys)


def own_rows(fit):
    return fit.areas.query("scale == 'area'").set_index("area")


@pytest.fixture(scope="module")
def survey():
    return districts.survey(np.random.default_rng(0))[1]


def scaled_covariance():
    covariance = np.eye(9)
    laplacian = np.zeros((9, 9))
    laplacian[PAIRS[:, 0], PAIRS[:, 1]] = laplacian[PAIRS[:, 1], PAIRS[:, 0]] = -1
    laplacian -= np.diag(laplacian.sum(axis=1))
    for part in (slice(0, 5), slice(5, 8)):
        inverse = np.linalg.pinv(laplacian[part, part])
        covariance[part, part] = inverse / stats.gmean(np.diag(inverse))
    return covariance


def test_known_variances_give_the_posterior_that_quadrature_does():
    rng = np.random.default_rng(1)
    x, se = np.column_stack([np.ones(30), rng.normal(size=30)]), rng.uniform(0.3, 1.5, 30)
    y = x @ [5, 1] + rng.normal(0, 0.6, 30) + se * rng.normal(size=30)
    logs, means, variances, grid = [], [], [], np.linspace(0.002, 3, 750)
    for sd in grid:
        prior = 100 * x @ x.T + sd**2 * np.eye(30)
        gain = prior @ np.linalg.inv(prior + np.diag(se**2))
        logs.append(stats.multivariate_normal(cov=prior + np.diag(se**2)).logpdf(y) - sd)
        means.append(gain @ y)
        variances.append(np.diag(prior - gain @ prior))
    chances = softmax(logs)
    mean = chances @ means
    spread = np.sqrt(chances @ (np.array(variances) + (means - mean) ** 2))

    frame = pd.DataFrame({"a": range(30), "x": x[:, 1], "y": y, "se": se})
    priors = {"Intercept": "normal(0, 10)", "x": "normal(0, 10)", "sd(a:Intercept)": "exponential(1)"}
    fit = fay_herriot(frame, "y ~ x", {"by": "a", "se": "se", "exceeds": 5}, priors=priors)
    found = own_rows(fit)
    assert (np.abs(found["mean"] - mean) < 0.06 * spread).all()
    assert found["sd"].to_numpy() == pytest.approx(spread, rel=0.05)
    assert fit.draws["sd(a:Intercept)"].mean() == pytest.approx(chances @ grid, rel=0.01)
    exceeds = chances @ stats.norm.sf(5, means, np.sqrt(variances))
    assert found["p_exceeds"].to_numpy() == pytest.approx(exceeds, abs=0.03)
    ranks = fit.draws.filter(like="area(").rank(axis=1)
    for column, share in (("rank_lower", 0.025), ("rank", 0.5), ("rank_upper", 0.975)):
        assert np.abs(found[column].to_numpy() - ranks.quantile(share)).max() <= 1


@pytest.mark.parametrize("share", [0.2, 0.95])
def test_sparse_bym2_equals_the_dense_model_with_an_island_and_a_separate_part(share):
    rng = np.random.default_rng(2)
    x, seen, precision = np.ones((9, 1)), rng.normal(size=9), rng.uniform(1, 9, 9) * (np.arange(9) != 2)
    model, sampled = Model(x, np.eye(1) / 4, np.zeros(1), np.zeros(9), Graph.of(PAIRS, 9)), precision > 0

    def dense(sd):
        prior = 4 + sd**2 * ((1 - share) * np.eye(9) + share * scaled_covariance())
        marginal = prior[sampled][:, sampled] + np.diag(1 / precision[sampled])
        gain = prior[:, sampled] @ np.linalg.inv(marginal)
        log = stats.multivariate_normal(cov=marginal).logpdf(seen[sampled])
        return log, gain @ seen[sampled], prior - gain @ prior[sampled]

    given, other = (Given(model, seen, precision, sd, share) for sd in (0.7, 1.5))
    log, mean, covariance = dense(0.7)
    assert given.log_likelihood - other.log_likelihood == pytest.approx(log - dense(1.5)[0], abs=1e-4)
    draws = given.draws(100_000, rng)[1]
    assert draws.mean(axis=1) == pytest.approx(mean, abs=0.01)
    assert np.cov(draws) == pytest.approx(covariance, abs=0.01)


def test_the_spatial_shares_distance_from_independence_is_the_kullback_leibler_one():
    mixed = 0.4 * np.eye(9) + 0.6 * scaled_covariance()
    assert Graph.of(PAIRS, 9).distance(0.6) ** 2 == pytest.approx(np.trace(mixed) - 9 - np.linalg.slogdet(mixed)[1])


@pytest.mark.slow
@pytest.mark.parametrize("events", [[1] * 2 + [0] * 28, [0] * 18 + [1] * 7 + [2, 2, 3, 4, 7], list(range(5, 35))])
def test_proportions_are_near_the_exact_binomial_posterior_however_rare(events):
    frame = pd.DataFrame({"a": np.repeat(range(30), 40), "y": (np.arange(40) < np.array(events)[:, None]).ravel()})
    priors = {"Intercept": "normal(-3, 2)", "sd(a:Intercept)": "exponential(1)"}
    fit = fay_herriot(frame, "y ~ 1", {"by": "a"}, family="bernoulli", priors=priors, sampler={"draws": 4000})

    centre, sd, white = np.linspace(-11, 2, 90), (np.arange(70) + 0.5) / 12, np.linspace(-6, 6, 161)
    chance = expit(centre[:, None, None] + sd[:, None] * white)
    counts, repeats = np.unique(events, return_counts=True)
    joint = [chance**k * (1 - chance) ** (40 - k) * stats.norm.pdf(white) for k in counts]
    logs = sum(n * np.log(own.sum(axis=-1) + 1e-300) for n, own in zip(repeats, joint, strict=True))
    masses = softmax(logs + stats.norm.logpdf(centre, -3, 2)[:, None] - sd)
    assert fit.draws["sd(a:Intercept)"].mean() == pytest.approx(masses.sum(axis=0) @ sd, rel=0.08)
    for k, own in zip(counts[[0, -1]], (joint[0], joint[-1]), strict=True):
        mean, square = (np.sum(masses * (own * chance**j).sum(axis=-1) / (own.sum(axis=-1) + 1e-300)) for j in (1, 2))
        assert own_rows(fit)["mean"].iloc[events.index(k)] == pytest.approx(mean, abs=0.2 * np.sqrt(square - mean**2))


def test_direct_estimates_are_the_designs_own(survey):
    found = own_rows(fay_herriot(survey, "score ~ schooled", COUNTED, design=VILLAGES)).query("psus > 1")
    for name, row in found.iloc[::7].iterrows():
        inside = survey.weight * (survey.district == name)
        mean = np.average(survey.score, weights=inside)
        totals = (inside * (survey.score - mean) / inside.sum()).groupby([survey.province, survey.village]).sum()
        assert row["direct"] == pytest.approx(mean)
        assert row["direct_se"] ** 2 == pytest.approx(60 * totals.groupby("province").var().sum())


def test_replicate_weights_show_the_clustering_that_named_psus_do(survey):
    counts = np.random.default_rng(3).poisson(1, (200, survey.village.max() + 1))[:, survey.village]
    frame = survey.join(pd.DataFrame(counts.T * survey.weight.to_numpy()[:, None]).add_prefix("r"))
    replicates = {"weight": "weight", "replicates": {"method": "bootstrap", "columns": "r[0-9]+"}}
    named, hidden = (own_rows(fay_herriot(frame, "score ~ 1", COUNTED, design=d)) for d in (VILLAGES, replicates))
    assert (hidden["sd"] / named["sd"]).between(0.75, 1.3).all()
    assert hidden.loc[named["psus"] == 1, "note"].str.startswith("One PSU").all()


def test_the_variance_function_finds_a_power_and_invents_none():
    rng = np.random.default_rng(4)
    level, df = rng.lognormal(0, 0.5, 300), rng.integers(0, 30, 300)
    for power in (0, 2):
        variances = level**power * rng.chisquare(np.maximum(df, 1)) / np.maximum(df, 1)
        found = variance_function(variances, df, level[:, None])
        assert np.polyfit(np.log(level), np.log(found), 1)[0] == pytest.approx(power, abs=0.2)


def test_thin_areas_get_an_estimate_and_a_note(survey):
    borders = pd.DataFrame({"one": [f"{x}{y}" for x in "ABCDEFG" for y in range(1, 9)]})
    borders["other"] = [f"{x}{y}" for x in "BCDEFGH" for y in range(1, 9)]
    first = survey.groupby("district").village.transform("first")
    frame = survey[(survey.district != "C3") & ((survey.district != "D4") | (survey.village == first))]
    frame = frame.assign(poor=frame.poor * (frame.district != "E5"))
    areas = COUNTED | {"neighbours": borders[borders.other != "H8"]}
    fit = fay_herriot(frame, "poor ~ schooled", areas, family="bernoulli", design=VILLAGES)
    found = own_rows(fit)
    for name, words in {"C3": "No sample", "D4": "One PSU", "E5": "No events", "H8": "An island"}.items():
        assert words in found.loc[name, "note"]
    assert ((found["lower"] > 0) & (found["lower"] < found["mean"]) & (found["mean"] < found["upper"])).all()
    # Without events, the direct interval reaches at least as far as that of a simple random sample.
    direct = fit.estimates.set_index("parameter").loc["direct(E5)"]
    assert direct["lower"] == 0
    assert direct["upper"] > 1 - 0.05 ** (1 / direct["n"])


def test_regions_add_up_and_a_benchmark_closes_the_gap(survey):
    sizes, wanted = districts.districts().set_index("district"), np.average(survey.poor, weights=survey.weight)
    areas = COUNTED | {"regions": ["province"]}
    free, held = (
        fay_herriot(survey, "poor ~ schooled", areas | {"benchmark": on}, family="bernoulli", design=VILLAGES)
        for on in (False, True)
    )
    own = sizes.query("province == 'North-east'").people
    summed = held.draws[[f"area({name})" for name in own.index]] @ own.to_numpy() / own.sum()
    assert held.draws["province(North-east)"].to_numpy() == pytest.approx(summed)
    assert held.draws["overall"].mean() == pytest.approx(wanted)
    gap = held.results[0].details["areas"]["benchmark"]
    assert (gap["direct"], gap["model"]) == pytest.approx((wanted, free.draws["overall"].mean()))
    assert any("where the direct estimate is" in note for note in free.notes)


@pytest.mark.parametrize(("response", "family"), [("score", "gaussian"), ("poor", "bernoulli")])
def test_a_census_gives_each_areas_own_value(survey, response, family):
    frame = survey.assign(weight=1.0, units=len(survey))
    areas = {"by": "district", "population": frame.loc[:, ["district"]]}
    fit = fay_herriot(frame, f"{response} ~ 1", areas, family=family, design={"weight": "weight", "fpc": "units"})
    assert own_rows(fit)["mean"].to_numpy() == pytest.approx(frame.groupby("district")[response].mean(), abs=1e-3)
    assert own_rows(fit)["sd"].max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("spatial", [False, True])
def test_the_intervals_cover_a_known_truth_and_the_error_is_cut(spatial):
    areas = COUNTED | ({"map": districts.geojson(), "neighbours": "map"} if spatial else {})
    parts = []
    for seed in range(12):
        whole, frame = districts.survey(np.random.default_rng(seed))
        keys = {"family": "bernoulli", "design": VILLAGES, "level": 0.9, "sampler": {"chains": 2, "draws": 300}}
        found = own_rows(fay_herriot(frame, "poor ~ schooled", areas, **keys))
        parts.append(found.assign(truth=whole.groupby("district").poor.mean()).query("n > 0"))
    rows = pd.concat(parts)
    assert rows["truth"].between(rows["lower"], rows["upper"]).mean() == pytest.approx(0.9, abs=0.06)
    errors = rows[["mean", "direct"]].sub(rows["truth"], axis=0).pow(2).mean() ** 0.5
    assert errors["mean"] < 0.8 * errors["direct"]


@pytest.mark.parametrize(("copies", "prior"), [(1, "gamma(2, 1,"), (3, "exponential(4.6")])
def test_the_spatial_model_shrinks_its_sd_towards_zero_only_where_the_data_can_answer(copies, prior):
    frame = pd.concat(copies * [districts.survey(np.random.default_rng(0))[1]], ignore_index=True)
    areas = COUNTED | {"map": districts.geojson(), "neighbours": "map"}
    keys = {"family": "bernoulli", "design": VILLAGES, "sampler": {"chains": 2, "draws": 300}}
    [result] = fay_herriot(frame, "poor ~ schooled", areas, **keys).results
    assert result.priors["sd(district:Intercept)"].startswith(prior)
    assert ("With so few" in result.methods) == (copies == 1)
