"""Designs and replicate weights, against R's survey package and the Census Bureau's figures."""

import numpy as np
import pandas as pd
import pytest
from designs import fitted_se, published_se
from hypothesis import given, settings
from hypothesis import strategies as st

from svybayes.data.design import replicates_built
from svybayes.errors import InputError
from svybayes.reports.words.findings import say
from svybayes.study import Design
from svybayes.tasks.design.stage import build_design


def design_of(frame, **keys):
    return build_design(frame, Design(**({"weight": "w", "strata": "stratum", "psu": "odd"} | keys)))


@pytest.mark.parametrize(
    ("oracle", "keys"),
    [
        ("jackknife", {}),
        ("jackknife_fpc", {"fpc": "population"}),
        ("brr", {"psu": "psu", "replicates": {"method": "brr"}}),
        ("fay", {"psu": "psu", "replicates": {"method": "fay", "rho": 0.3}}),
        ("linearised", {"replicates": {"method": "brr"}}),
        ("linearised_fpc", {"fpc": "population", "replicates": {"method": "fay", "count": 24}}),
    ],
)
def test_exact_replicates_match_r(made_up, r_survey, oracle, keys):
    design = design_of(made_up, **keys)
    assert fitted_se(design, made_up.y) == pytest.approx(r_survey["totals"][oracle], rel=1e-9)
    assert published_se(design, made_up.y) == pytest.approx(r_survey["totals"][oracle], rel=1e-9)


@pytest.mark.parametrize("method", ["bootstrap", "half-sample"])
@pytest.mark.parametrize("fpc", [None, "population"])
def test_random_replicates_converge_to_r_with_odd_psu_counts(made_up, r_survey, method, fpc):
    design = design_of(made_up, fpc=fpc, replicates={"method": method, "count": 10_000})
    expected = r_survey["totals"]["linearised_fpc" if fpc else "linearised"]
    assert fitted_se(design, made_up.y) == pytest.approx(expected, rel=4 / np.sqrt(2 * 10_000))
    assert published_se(design, made_up.y) == pytest.approx(fitted_se(design, made_up.y))
    assert design.replicates.weights().min() >= 0


def test_half_samples_double_one_of_two_psus(made_up):
    design = design_of(made_up, psu="psu", replicates={"method": "half-sample"})
    factors = 1 + design.replicates.changes
    assert factors.shape == (16, 100)
    assert set(np.unique(factors)) == {0, 2}
    assert (factors[::2] + factors[1::2] == 2).all()
    assert "7% noise" in say(design.warnings[0])


@pytest.mark.parametrize("order", [4, 8, 12, 20, 24, 40, 44, 88])
def test_hadamard_matrices_are_orthogonal(order):
    signs = replicates_built._hadamard(order)
    assert (signs.T @ signs == order * np.eye(order)).all()
    assert (signs[:, 0] == 1).all()


@pytest.mark.parametrize("method", ["jackknife", "brr", "fay", "sdr", "bootstrap", "half-sample"])
def test_published_replicates_match_r(made_up, r_survey, method):
    replicates = {"method": method, "columns": "RW[0-9]+"} | ({"rho": 0.3} if method == "fay" else {})
    design = design_of(made_up, strata=None, psu=None, replicates=replicates)
    assert fitted_se(design, made_up.y) == pytest.approx(r_survey["published"][method], rel=1e-9)
    assert published_se(design, made_up.y) == pytest.approx(r_survey["published"][method], rel=1e-9)
    assert design.summary()["df"] == 11


@pytest.mark.parametrize("rule", ["adjust", "average", "certainty"])
@pytest.mark.parametrize("method", ["jackknife", "brr", "fay"])
def test_lonely_rules_match_r(made_up, r_survey, rule, method):
    design = design_of(made_up, psu="lonely", lonely_psu=rule, replicates={"method": method})
    x = np.column_stack([np.ones(len(made_up)), made_up.x, made_up.z])
    expected = r_survey["lonely"][rule]
    influence = x * (made_up.y - x @ expected["mean"]).to_numpy()[:, None] @ np.linalg.inv((x.T * design.weight) @ x)
    assert [fitted_se(design, column) for column in influence.T] == pytest.approx(expected["se"], rel=1e-6)
    assert [published_se(design, column) for column in influence.T] == pytest.approx(expected["se"], rel=1e-6)
    assert design.summary()["df"] == expected["df"]
    assert "Stratum 0, 1" in say(design.warnings[0])


def test_a_stratum_taken_with_certainty_is_not_lonely(made_up):
    made_up["fraction"] = np.where(made_up.stratum < 2, 1.0, 0.0)
    certain = design_of(made_up, psu="lonely", lonely_psu="certainty")
    assert fitted_se(design_of(made_up, psu="lonely", fpc="fraction"), made_up.y) == fitted_se(certain, made_up.y)


def test_rows_outside_a_domain_or_without_weight_keep_their_psus(made_up):
    whole = fitted_se(design_of(made_up), made_up.y * made_up.part)
    assert fitted_se(design_of(made_up), made_up.y, np.flatnonzero(made_up.part)) == pytest.approx(whole)
    assert fitted_se(design_of(made_up.assign(w=made_up.w.where(made_up.part))), made_up.y) == pytest.approx(whole)


def test_very_many_psus_are_linearised_and_published_as_a_bootstrap():
    frame = pd.DataFrame({"w": 2.0, "y": np.random.default_rng(0).normal(size=3000)})
    design = design_of(frame, strata=None, psu=None)
    assert fitted_se(design, frame.y) == pytest.approx(2 * frame.y.std() * np.sqrt(3000))
    about = design.replicates.metadata()
    assert (about["method"], about["reproduces_se"]) == ("bootstrap", False)
    assert published_se(design, frame.y) == pytest.approx(fitted_se(design, frame.y), rel=4 / np.sqrt(200))


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(1e-6, 1e6), st.booleans(), st.sampled_from(["adjust", "average", "certainty"]))
def test_row_order_weight_scale_and_labels_change_no_variance(seed, scale, as_text, rule):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(12, 80))
    frame = pd.DataFrame({"stratum": rng.integers(0, 4, size), "odd": rng.integers(0, 4, size)})
    frame = frame.assign(w=rng.lognormal(size=size), y=rng.normal(size=size))
    other = frame.sample(frac=1, random_state=rng).reset_index(drop=True)
    other = other.assign(w=other.w * scale, odd=rng.permutation(16)[other.stratum * 4 + other.odd] / 2)
    other["stratum"] = rng.permutation(4)[other.stratum] - 2
    other = other.astype({"stratum": str, "odd": str}) if as_text else other
    first, second = design_of(frame, lonely_psu=rule), design_of(other, lonely_psu=rule)
    expected = fitted_se(first, frame.y)
    assert fitted_se(second, other.y) / scale == pytest.approx(expected)
    assert published_se(first, frame.y) == pytest.approx(expected)
    assert published_se(second, other.y) / scale == pytest.approx(expected)


def test_columns_that_only_share_the_prefix_are_left_out(made_up):
    frame = made_up.assign(rwflag=1, rw0=made_up.w)
    assert design_of(frame, replicates={"method": "sdr", "columns": "rw.*"}).replicates.count == 12


def test_a_misread_replicate_scale_is_warned_of(made_up):
    fay = design_of(made_up, psu="psu", replicates={"method": "fay"}).replicates.weights()
    frame = made_up.assign(**{f"f{r + 1}": column for r, column in enumerate(fay.T)})
    assert not design_of(frame, replicates={"method": "fay", "rho": 0.5, "columns": "f[0-9]+"}).warnings
    assert "factor of 0.50" in say(design_of(frame, replicates={"method": "brr", "columns": "f[0-9]+"}).warnings[0])


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"w": lambda d: d.w.mask(d.index == 4, -1)}, {}, "'w' is negative.*row 5"),
        ({"w": lambda d: d.w.astype(str).mask(d.index == 2, "n/a")}, {}, "row 3 has 'n/a'"),
        ({"w": 0}, {}, "zero or missing on every row"),
        ({"stratum": lambda d: d.stratum.mask(d.index == 9)}, {}, "'stratum' is missing on 1 analysed rows"),
        ({"odd": lambda d: d.odd.mask(d.index < 2)}, {}, "'odd' is missing on 2 analysed rows"),
        ({}, {"psu": "lonely"}, "Stratum 0, 1 of 'stratum' has only one PSU"),
        ({}, {"strata": "stratun"}, "Did you mean 'stratum'"),
        ({"population": 2}, {"fpc": "population"}, "smaller than the number of sampled PSUs in stratum 1, 2"),
        ({}, {"fpc": "w"}, "more than one value"),
        ({}, {"replicates": {"method": "sdr"}}, "Name them with `columns`"),
        ({}, {"replicates": {"method": "brr", "count": 8}}, "Use 16"),
        ({}, {"replicates": {"method": "fay", "columns": "rw[0-9]+"}}, "need `rho`"),
        ({}, {"replicates": {"columns": "rw[0-9]+", "count": 80}}, "expected 80.*matches 12"),
        ({}, {"replicates": {"columns": "repwt[0-9]+"}}, "no numbered columns"),
        ({}, {"replicates": {"columns": "rw["}}, "no regular expression"),
        ({"rw3": np.nan}, {"replicates": {"columns": "rw[0-9]+"}}, "'rw3' is missing"),
        ({"w": lambda d: d.w * 100}, {"replicates": {"columns": "rw[0-9]+"}}, "not replicates of it"),
    ],
)
def test_bad_designs_are_named(made_up, change, keys, message):
    with pytest.raises(InputError, match=message):
        design_of(made_up.assign(**change), **keys).variance(np.arange(len(made_up)))


def test_census_bureau_verification_totals(shared):
    homes = pd.read_csv(shared / "data" / "acs2015_wa_housing.csv.gz")
    design = build_design(homes, Design(weight="WGTP", replicates={"method": "sdr", "columns": "wgtp[0-9]+"}))
    assert design.replicates.weights().min() < 0
    assert not design.warnings
    for tenure, total, se in [
        ([1, 2, 3, 4], 2_728_576, 5151),
        ([1, 2], 1_705_159, 10_411),
        ([3, 4], 1_023_417, 10_413),
    ]:
        chosen = homes.TEN.isin(tenure)
        assert design.weight @ chosen == total
        assert round(fitted_se(design, chosen)) == round(published_se(design, chosen)) == se


def test_probabilities_given_as_weights_are_doubted(made_up):
    (warning,) = map(say, design_of(made_up.assign(w=1 / made_up.w)).warnings)
    assert "derive 1 / w" in warning
    for weights in (made_up.w / made_up.w.sum(), 100 * made_up.w / made_up.w.sum(), made_up.w / made_up.w.mean(), 1):
        assert not design_of(made_up.assign(w=weights)).warnings
