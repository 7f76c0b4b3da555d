"""The case-cohort posterior as a smooth density, for NUTS.

The target is the thesis's equation 2.6. The thesis integrates out the baseline hazard and imputes the unmeasured
covariates, which needs a pseudo-marginal sampler. Here the hazard's jumps are kept. The rows are then independent,
and each one's unmeasured covariates integrate out in one dimension: their part of its linear predictor.

Each jump is written as a gamma variable over its risk set's expected total. With nothing missing the density then
factors into those gammas and Breslow's partial likelihood, and with covariates missing it nearly does.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.compilation import Array, Number, pytree
from ..priors.parameters import Space

NODES = 18
_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES
_TO_POWERS = np.linalg.inv(np.vander(np.cos(_ANGLES)))


class Risks(NamedTuple):
    """The distribution of the expensive covariates' part of the linear predictor, given the parameters."""

    eta: Array  # (cells, atoms)
    masses: Array  # (cells, atoms), summing to 1 in each cell
    slopes: Array | None  # each row's atoms are shifted by these times its predictors
    log_prior: Array  # of the model's latent variables, given the measured rows


class CovariateModel(Protocol):
    """A pytree: the restricted posterior (equation 2.7), in latent variables that are close to standard normal."""

    @property
    def size(self) -> int: ...

    def risks(self, coefficients: Array, latent: Array) -> Risks: ...


@pytree
class DistinctRows:
    """Distinct rows of one kind, on the last axis."""

    count: Array  # 0 on padding
    x: Array  # (columns, rows); unmeasured columns are 0
    offset: Array
    interval: Array  # how many of the event times the row was at risk for
    event: Array
    cell: Array
    predictors: Array  # (any, rows) of the covariate model


def log_gamma(white: Array, shape: Number) -> tuple[Array, Array]:
    """The logarithms of gamma variables, and their joint log density in `white`, which is then nearly normal."""
    scaled = white / jnp.sqrt(shape)
    bend = jnp.sqrt(scaled**2 + 1.8**2)
    logs = scaled - 0.6 * (bend - 1.8)
    return jnp.log(shape) + logs, jnp.sum(shape * (logs - jnp.expm1(logs)) + jnp.log(1 - 0.6 * scaled / bend))


def _by_cell(values: Array, cell: Array) -> Array:
    return values[0] if len(values) == 1 else values[cell]


def _log_mean_hazard(exposure: Array, risks: Array, masses: Array) -> Array:
    """The log of the survivors' mean risk over an exposure, -log E exp(-exposure * risk) / exposure."""
    least = jax.lax.stop_gradient(risks.min(axis=0))
    return jnp.log(least - jnp.log1p(jnp.sum(masses * jnp.expm1(-exposure * (risks - least)), axis=0)) / exposure)


def _log_hazard(exposure: Array, risks: Array, masses: Array) -> Array:
    """The log of the survivors' mean risk at the end of an exposure."""
    surviving = masses * jnp.exp(-exposure * (risks - jax.lax.stop_gradient(risks.min(axis=0))))
    return jnp.log(jnp.sum(surviving * risks, axis=0) / jnp.sum(surviving, axis=0))


def over_atoms(function: Callable[..., Array], exposure: Array, cell: Array, risks: Array, masses: Array) -> Array:
    """A function of each row's exposure and its cell's atoms, at a cost of rows + atoms instead of their product.

    The function is smooth in log(1 + exposure * typical risk), so a polynomial through a few Chebyshev nodes of
    that variable matches it closely. With few atoms it is computed as it stands.
    """
    exposure = exposure + 1e-12
    if risks.shape[1] <= 4:
        return function(exposure, *(part.T[:, cell] for part in (risks, masses)))
    typical = jax.lax.stop_gradient(jnp.sum(masses * risks**2, axis=1) / jnp.sum(masses * risks, axis=1))
    rise = jnp.log(1 + exposure * _by_cell(typical, cell))
    top = jax.lax.stop_gradient(jnp.maximum(rise.max(), 0.01))
    nodes = jnp.expm1(top * (1 + np.cos(_ANGLES)) / 2) / typical[:, None]
    powers = function(nodes, risks.T[..., None], masses.T[..., None]) @ _TO_POWERS.T
    return jnp.polyval(_by_cell(powers, cell).T, 2 * rise / top - 1, unroll=NODES)


@pytree
class Cohort:
    """A position is the coefficients, the covariate model's latent variables, and one for each event time.

    With nothing missing the hazard integrates out, and a position is the coefficients alone.
    """

    space: Space
    deaths: Array  # events at each event time; 0 on padding
    measured: DistinctRows
    censored: DistinctRows | None  # unmeasured, without the event
    cases: DistinctRows | None  # unmeasured, with it
    covariates: CovariateModel | None

    @property
    def size(self) -> int:
        return self.space.size + (self.covariates.size + len(self.deaths) if self.covariates else 0)

    def log_density(self, position: Array) -> Array:
        own = position[: self.space.size]
        coefficients, rows = self.space.constrain(own), self.measured
        eta = coefficients @ rows.x + rows.offset
        total = self.space.log_prior(own) + eta @ (rows.count * rows.event)
        leaving = jnp.zeros(len(self.deaths) + 1).at[rows.interval].add(rows.count * jnp.exp(eta))
        if self.covariates is None:
            return total - self.deaths @ jnp.log(self._at_risk(leaving))

        latent, white = jnp.split(position[self.space.size :], [self.covariates.size])
        log_jumps, of_jumps = log_gamma(white, jnp.where(self.deaths > 0, self.deaths, 1.0))
        given = self.covariates.risks(coefficients, latent)
        risks, unmeasured = jnp.exp(given.eta), []
        for rows in (rows for rows in (self.censored, self.cases) if rows is not None):
            eta = coefficients @ rows.x + rows.offset + (0 if given.slopes is None else given.slopes @ rows.predictors)
            mean = _by_cell(jnp.sum(given.masses * risks, axis=1), rows.cell)
            leaving = leaving.at[rows.interval].add(rows.count * jnp.exp(eta) * mean)
            unmeasured.append((rows, eta, mean))
        at_risk = self._at_risk(leaving)
        total += of_jumps + given.log_prior - self.deaths @ jnp.log(at_risk)
        cumulative = jnp.append(0.0, jnp.cumsum(jnp.exp(log_jumps) / at_risk))
        for rows, eta, mean in unmeasured:
            exposure = cumulative[rows.interval] * jnp.exp(eta)
            # The gammas' density has charged each row its mean risk, but those who survive have less.
            borne = jnp.exp(over_atoms(_log_mean_hazard, exposure, rows.cell, risks, given.masses))
            total += rows.count @ (exposure * (mean - borne))
            if rows is self.cases:
                total += rows.count @ (eta + over_atoms(_log_hazard, exposure, rows.cell, risks, given.masses))
        return total

    def _at_risk(self, leaving: jax.Array) -> Array:
        return jnp.where(self.deaths > 0, jax.lax.cumsum(leaving[1:], reverse=True), 1.0)
