"""Sample the case-cohort posterior, and carry a design's clusters and strata into it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from ...study import Sampler
from ..adjustment.fitted import key_of
from ..adjustment.prior_weight import weigh
from ..adjustment.projection import design_warnings, draws_root, project
from ..estimates.estimate import Draws
from ..estimates.influence import Influence
from ..numerics.compilation import Array, compiled, on_device
from ..numerics.matrix_roots import matrix_function, matrix_root
from ..numerics.padding import pad
from ..priors.parameters import Scalar, Space
from ..problem import AS_SAMPLED, About, Adjustment, Chains, Posterior, Problem
from ..regression.predictors.predictor import merge_rows
from ..sampling.densities import Derivatives
from ..sampling.mode import find_mode
from ..sampling.nuts import Whitening, sample_nuts
from .covariates import BootstrapFit, NormalFit, rounded_up
from .likelihood import Cohort, DistinctRows

_MOST_PRIOR_SHARE = 0.9  # beyond this, the likelihood's precision is lost in the draws' Monte Carlo error


class _Centre(NamedTuple):
    position: np.ndarray  # the posterior mean, nuisance parameters included
    root: np.ndarray  # of the covariance of its first dimensions


@dataclass(frozen=True)
class CaseCohort(Problem):
    about: About
    scalars: list[Scalar]
    root: np.ndarray  # a rough covariance root of the coefficients
    x: np.ndarray  # (rows, columns), 0 where unmeasured
    offset: np.ndarray
    time: np.ndarray
    event: np.ndarray
    measured: np.ndarray
    covariates: BootstrapFit | NormalFit | None  # None if every row is measured

    @property
    def rows(self) -> int:
        return len(self.x)

    def cohort(self) -> tuple[Cohort, list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Build the density.

        Also return, for each kind of row, the analysed rows and their places among the distinct ones, and each row's
        interval.
        """
        times, deaths = np.unique(self.time[self.event], return_counts=True)
        interval, fit = np.searchsorted(times, self.time, side="right"), self.covariates
        cell, predictors = (fit.cell, fit.predictors) if fit else (0 * interval, self.x[:, :0])
        columns = self.x.T, self.offset, interval, 1.0 * self.event, cell, predictors.T
        kinds, places = [], []
        for chosen in (self.measured, ~self.measured & ~self.event, ~self.measured & self.event):
            rows = np.flatnonzero(chosen)
            first, place = merge_rows([np.atleast_2d(part)[:, rows].T for part in columns])
            places.append((rows, place))
            if not len(rows):
                kinds.append(None)
                continue
            size = rounded_up(len(first))
            count = pad(1.0 * np.bincount(place), size, zeros=True)
            kinds.append(DistinctRows(count, *(pad(part[..., rows[first]], size) for part in columns)))
        deaths = pad(1.0 * deaths, rounded_up(len(deaths)), zeros=True)
        measured, censored, cases = kinds
        cohort = Cohort(Space.of(self.scalars), deaths, measured, censored, cases, fit.model if fit else None)
        return cohort, places, interval

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[_Centre]:
        """Sample by NUTS.

        The whitening comes from the coefficients' mode, with the hazard's and the Dirichlet's variables at zero.
        """
        cohort = on_device(self.cohort()[0])
        start, root = Space.of(self.scalars).start(self.scalars, self.root)
        if isinstance(self.covariates, NormalFit):
            # Away from zero coefficients, where the density of several expensive covariates has a cone.
            start, root = start + root.sum(axis=1), np.asarray(block_diag(root, np.eye(self.covariates.model.size)))
        start, rest = pad(start, cohort.size, zeros=True), cohort.size - len(root)
        mode = find_mode(partial(_derivatives, cohort), start, np.vstack([root, np.zeros((rest, len(root)))]), 30)
        dense = mode.root[: len(root)] if mode.found else root
        chains = sample_nuts(cohort, Whitening(mode.position, dense, np.ones(rest)), settings, trusted=mode.found)
        centre = chains.positions.mean(axis=(0, 1))
        return replace(chains, positions=chains.positions[..., : len(self.scalars)].copy()).carrying(
            _Centre(centre, dense)
        )

    def posterior(self, chains: Chains[_Centre], adjustment: Adjustment) -> Posterior:
        names, variance = [scalar.name for scalar in self.scalars], adjustment.variance
        positions, warnings = Draws.as_sampled(chains.positions), []
        if not variance.simple:
            # In coordinates that whiten the posterior, what the prior leaves of its precision is the likelihood's.
            # The influences are scaled so that independent rows would leave the posterior as it is.
            mean, root = chains.positions.mean(axis=(0, 1)), draws_root(chains.positions)
            gradient, curvature = Space.of(self.scalars).prior_derivatives(mean, root)
            curvature = matrix_function(curvature, lambda spectrum: np.clip(spectrum, 0, _MOST_PRIOR_SHARE))
            covariance = np.linalg.inv(np.eye(len(mean)) - curvature)
            white = np.linalg.solve(root, self._influence(chains).T)
            white = (matrix_root(covariance) @ matrix_function(white @ white.T, lambda s: s**-0.5) @ white).T
            estimate, spread = -covariance @ gradient, Influence.of(white, variance)
            weighed = weigh(spread.root(), gradient - curvature @ estimate, curvature)
            spread, centre = spread @ (root @ weighed.gain).T, mean + root @ (estimate + weighed.centre)
            prior_root, influence = root @ weighed.prior_root, white @ root.T
            positions = project(
                chains.positions, spread.root().T, prior_root, adjustment, influence=spread, centre=centre
            )
            warnings = design_warnings(names, influence, variance)
        found = adjustment.sampled([*map(key_of, self.scalars)], positions.map(Space.of(self.scalars).constrain))
        return Posterior([found], warnings=warnings, adjustment=AS_SAMPLED if variance.simple else None)

    def _influence(self, chains: Chains[_Centre]) -> np.ndarray:
        """How each row's weight moves the root of all the scores, nuisances included: (rows, coefficients)."""
        from scipy.sparse.linalg import LinearOperator, minres  # slow to import, and most cohorts have no design

        centre, dense = chains.state
        cohort, places, interval = self.cohort()
        cohort, k = on_device(cohort), len(dense)

        def scaled(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
            return np.concatenate([matrix @ vector[:k], vector[k:]])

        def curvature(white: np.ndarray) -> np.ndarray:
            return scaled(dense.T, _derivatives(cohort, centre, scaled(dense, white)).curvature)

        operator = LinearOperator((len(centre), len(centre)), curvature, dtype=float)  # pyright: ignore[reportCallIssue]
        influence = np.zeros((len(self.scalars), self.rows))
        for j, column in enumerate(influence):
            direction = scaled(dense, minres(operator, pad(dense[j], len(centre), zeros=True))[0])
            slopes = _score_slopes(cohort, centre, direction)
            for kind, (rows, place) in zip((slopes.measured, slopes.censored, slopes.cases), places, strict=True):
                if kind is not None:
                    column[rows] = kind.count[place]
            column[self.event] += slopes.deaths[interval[self.event] - 1]
            if self.covariates is not None:
                column[self.measured] += self.covariates.by_row(slopes.covariates)
        return (influence - influence.mean(axis=1, keepdims=True)).T


@compiled
def _gradient(cohort: Cohort, position: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(cohort.log_density)(position)


def _derivatives(cohort: Cohort, position: np.ndarray, direction: np.ndarray) -> Derivatives:
    """Second derivatives by differences, since exact ones would double the time to compile.

    `direction` is about one standard deviation long.
    """
    (value, gradient), (_, moved) = (_gradient(cohort, position + step * direction) for step in (0.0, 1e-4))
    return Derivatives(float(value), gradient, (gradient - moved) / 1e-4)


@compiled
def _score_slopes(cohort: Cohort, position: Array, direction: Array) -> Cohort:
    """The derivatives of the score along `direction` in the cohort's own numbers, in the shape of a cohort."""
    return jax.grad(lambda data: jax.jvp(data.log_density, (position,), (direction,))[1], allow_int=True)(cohort)
