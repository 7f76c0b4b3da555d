"""Check draws against their own density. R-hat and the effective sample size see only how the chains agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...findings import Finding, problem
from ..numerics.matrix_roots import matrix_root
from ..problem import Chains
from .diagnostics import convergence, verdict
from .from_mode import AtMode

_AS_EXPECTED = 0.3  # a gap in the whitened mean or standard deviation that needs no evaluation of the density
_PROBES = 96
_SURE = 5  # standard errors


def contradictions(chains: Chains[AtMode]) -> list[Finding]:
    """Report a problem if the draws cannot have come from their density.

    The check moves the draws linearly onto the mean and covariance that the mode and its curvature imply. If they come
    from the density, no such move can raise their mean log density, the move's Jacobian included, because the change is
    minus a Kullback-Leibler divergence. That holds however far from normal the posterior is.
    """
    mode, surface = chains.state.mode, chains.state.surface
    flat = chains.positions.reshape(-1, chains.positions.shape[-1])
    if not (mode.found and np.isfinite(flat).all()):
        return []
    white = np.linalg.solve(mode.root, (flat - mode.position).T).T
    mean, root = white.mean(axis=0), matrix_root(np.atleast_2d(np.cov(white.T)))
    if max(np.abs(mean).max(), np.abs(np.diag(root) - 1).max()) < _AS_EXPECTED or not np.linalg.det(root) > 0:
        return []
    some = np.linspace(0, len(flat) - 1, _PROBES).astype(int)
    moved = mode.position + np.linalg.solve(root, (white[some] - mean).T).T @ mode.root.T
    gains = surface.log_densities(moved) - surface.log_densities(flat[some]) - np.linalg.slogdet(root)[1]
    gains = np.clip(np.nan_to_num(gains, nan=-1e3), -1e3, max(np.nanquantile(gains, 0.9), 0))
    # The move is fitted to these same draws, so each of its d (d + 3) / 2 numbers gains about 1 / (2 ESS) by chance.
    # A covariance from NUTS has an effective sample size of at least a quarter of the draws.
    by_chance = len(mean) * (len(mean) + 3) / len(flat)
    wrong = gains.mean() > by_chance + _SURE * gains.std(ddof=1) / np.sqrt(_PROBES)
    return [problem("draws-contradict-density", gain=gains.mean())] if wrong else []


def second_run_findings(chains: Chains[AtMode], names: Sequence[str]) -> list[Finding]:
    """A further run whose draws shape the published ones must pass the same diagnostics as the first."""
    count = chains.positions[..., 0].size
    failed, doubts = verdict(list(names), convergence(chains.positions), chains.divergences, count)
    found = [*failed, *contradictions(chains), *doubts]
    return [replace(one, code="in-second-run", values={"why": one.to_json()}) for one in found]
