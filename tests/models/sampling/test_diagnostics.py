"""R-hat, effective sample sizes and the verdict on a fit."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from svybayes.models.sampling.diagnostics import convergence, verdict
from svybayes.reports.words.findings import say


@pytest.mark.parametrize("memory", [-0.5, 0, 0.6, 0.97])
def test_diagnostics_equal_arviz(memory):
    draws = np.random.default_rng(0).normal(size=(4, 500, 4))
    for i in range(1, 500):
        draws[:, i] += memory * draws[:, i - 1]
    draws[0, :, 1] += 1
    draws[..., 2] = np.round(draws[..., 2], 1)  # ties, as from a sampler that repeats its draws
    last = np.moveaxis(draws, -1, 0)
    rhat, bulk, tail = convergence(draws)
    assert rhat == pytest.approx(array_stats.rhat(last))
    assert bulk == pytest.approx(array_stats.ess(last, method="bulk"), rel=0.01)
    assert tail == pytest.approx(array_stats.ess(last, method="tail", prob=(0.05, 0.95)), rel=0.01)


def test_stuck_or_divergent_chains_fail():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    assert verdict(["a", "b"], convergence(draws), 0, 2000) == ([], [])
    assert "diverged" in say(verdict(["a", "b"], convergence(draws), 1, 2000)[1][0])
    assert "diverged" in say(verdict(["a", "b"], convergence(draws), 21, 2000)[0][0])
    draws[..., 1] = 3
    assert "disagree on b" in say(verdict(["a", "b"], convergence(draws), 0, 2000)[0][0])
