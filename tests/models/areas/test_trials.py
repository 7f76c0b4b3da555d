"""A binomial response may be given as successes or as shares of its trials."""

import numpy as np
import pandas as pd
import pytest
from fitting_methods import CLUSTERED, built, clustered_sample


@pytest.mark.parametrize("response", ["successes", "share", "rounded"])
def test_direct_estimates_are_the_weighted_shares_of_the_trials(response):
    frame, rng = clustered_sample(), np.random.default_rng(1)
    frame["n"] = rng.integers(3, 12, len(frame))
    frame["successes"] = rng.binomial(frame.n, 0.4)
    frame["share"] = frame.successes / frame.n
    frame["rounded"] = frame.share.round(2)
    areas = {"by": "stratum", "population": pd.DataFrame({"stratum": range(20)})}
    problem = built(frame, f"{response} ~ (1 | stratum)", CLUSTERED, family="binomial", trials="n", areas=areas)
    right = np.bincount(frame.stratum, frame.w * frame.successes) / np.bincount(frame.stratum, frame.w * frame.n)
    assert problem.outputs.direct.estimate == pytest.approx(right, abs=0.005)
