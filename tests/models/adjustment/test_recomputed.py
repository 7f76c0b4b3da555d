"""With replicate weights, a standard error is that of the estimate computed again in each, as agencies define it."""

import numpy as np
import pytest
from scipy.optimize import root
from surveys import DESIGNS, jackknife, survey, table

import svybayes

published = pytest.mark.parametrize("design", ["published-about-full", "published-about-mean"])


@published
def test_a_small_cell_that_lies_mostly_in_one_replicates_rows(design):
    frame = survey().assign(cell=lambda own: (own.index < 20) | own.index.isin([70, 130, 131, 200]))
    found = table(svybayes.describe(frame, "mean(real)", domain="cell", design=DESIGNS[design])).iloc[0]
    _, se = jackknife(frame, DESIGNS[design], lambda w: np.average(frame.real, weights=w * frame.cell))
    assert found.se == pytest.approx(se, rel=1e-9)


@pytest.mark.slow
@published
def test_a_poisson_slope_on_which_a_few_rows_have_most_of_the_leverage(design):
    frame, rng = survey(), np.random.default_rng(0)
    frame["x"] = np.where(frame.index < 4, 5 + 0.2 * frame.index, frame.z)
    frame["visits"] = rng.poisson(np.exp(0.8 * frame.x) * np.where(frame.index < 4, 4, 1))
    x, y = np.c_[np.ones(len(frame)), frame.x], frame.visits.to_numpy()

    def coefficients(weights):
        return root(lambda beta: x.T @ (weights * (y - np.exp(x @ beta))) / weights.sum(), [0, 1], tol=1e-12).x

    value, se = jackknife(frame, DESIGNS[design], coefficients)
    _, linearised = jackknife(frame.assign(h=0, c=frame.c % 20), DESIGNS["clustered"], coefficients)
    assert linearised[1] < 0.6 * se[1]
    rows = table(svybayes.fit(frame, "visits ~ x", family="poisson", design=DESIGNS[design]))
    assert rows["se"].to_numpy() == pytest.approx(se, rel=0.05)
    assert (np.abs(rows["mean"] - value) < 0.1 * se).all()
