"""The Fay-Herriot model given its variance parameters, where everything is normal.

An area's value is x'β + σ (√(1 − φ) v + √φ u), with v independent and u a scaled intrinsic autoregression: BYM2.
Without neighbours φ is 0. The precision of u stays sparse, so thousands of areas cost milliseconds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..numerics.matrix_roots import matrix_root
from .neighbours import Graph, factorised, inverse_diagonal, log_determinant

_RIDGE = 1e-7  # keeps a part of the graph that has no sample invertible


@dataclass(frozen=True)
class Model:
    x: np.ndarray  # (areas, coefficients)
    prior_precision: np.ndarray
    prior_pull: np.ndarray  # the precision times the mean
    own: np.ndarray  # (areas,) a further variance of each: a small population's mean strays from its expectation
    graph: Graph | None
    psu: np.ndarray | None = None  # (areas,) alike for areas whose whole samples lie in one PSU, where there are such

    @cached_property
    def prior_root(self) -> np.ndarray:
        sizes = np.sqrt(np.maximum(np.diag(self.prior_precision), 1e-300))[:, None]
        return sizes * matrix_root(self.prior_precision / sizes / sizes.T)

    @cached_property
    def structure(self) -> sparse.csc_array:
        assert self.graph is not None
        return sparse.csc_array(self.graph.root.T @ self.graph.root)


class Given:
    """The posterior at given variance parameters.

    Each area is observed as `seen`, with a `precision` that is 0 where it has no sample.
    """

    def __init__(self, model: Model, seen: np.ndarray, precision: np.ndarray, sd: float, share: float) -> None:
        self.model, self.seen, self.precision = model, seen, precision
        self.independent, self.spatial = sd**2 * (1 - share) + model.own, sd * np.sqrt(share)
        self.trust = trust = precision / (1 + precision * self.independent)  # of `seen` about x'β + σ √φ u
        columns = np.column_stack([model.x, seen])
        volume = np.log1p(precision * self.independent).sum()
        if model.graph is not None:
            self.factor = factorised(model.structure + sparse.diags_array(self.spatial**2 * trust + _RIDGE))
            self.parts = self.factor.solve(model.graph.parts)
            self.of_parts = model.graph.parts.T @ self.parts
            volume += log_determinant(self.factor) + np.linalg.slogdet(self.of_parts)[1]
            self.left = columns - self.spatial**2 * self._solve(trust[:, None] * columns)
        else:
            self.left = columns  # what the spatial effects leave of the covariates and of `seen`
        products = (columns * trust[:, None]).T @ self.left
        self.root = np.linalg.cholesky(products[:-1, :-1] + model.prior_precision)
        self.white = np.linalg.solve(self.root, products[:-1, -1] + model.prior_pull)
        volume += 2 * np.log(np.diag(self.root)).sum()
        self.log_likelihood = float(self.white @ self.white - products[-1, -1] - volume) / 2

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """Solve with the precision of u, among the solutions that sum to zero in each connected part."""
        return self.factor.solve(right) - self.parts @ np.linalg.solve(self.of_parts, self.parts.T @ right)

    def _smooth(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean of x'β + σ √φ u given β, (coefficients, any)."""
        return self.left[:, :-1] @ coefficients + (self.seen - self.left[:, -1])[:, None]

    def others(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each area's value given all the other areas."""
        mean = self._smooth(np.linalg.solve(self.root.T, self.white)[:, None])[:, 0]
        variance = (solve_triangular(self.root, self.left[:, :-1].T, lower=True) ** 2).sum(axis=0)
        if self.model.graph is not None:
            tied = (self.parts.T * np.linalg.solve(self.of_parts, self.parts.T)).sum(axis=0)
            variance += self.spatial**2 * np.maximum(inverse_diagonal(self.factor) - tied, 0)
        kept = np.maximum(1 - variance * self.trust, 1e-6)
        return (mean - variance * self.trust * self.seen) / kept, variance / kept + self.independent

    def draws(
        self, count: int, rng: np.random.Generator, errors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the coefficients and the areas' values, each (any, count).

        A draw is the posterior mean when the data and the priors are perturbed.

        `errors` perturb the data, in standard errors. They may be correlated, and by default are independent.
        """
        model, shape, trust = self.model, (len(self.seen), count), self.trust[:, None]
        errors = rng.standard_normal(shape) if errors is None else errors
        effects = np.sqrt(self.independent)[:, None] * self._effects(count, rng)
        pull = (np.sqrt(self.precision) / (1 + self.precision * self.independent))[:, None] * errors - trust * effects
        spatial = np.zeros(shape)
        if model.graph is not None:
            noise = model.graph.root.T @ rng.standard_normal((len(model.graph.root.indptr) - 1, count))
            spatial = self.spatial * self._solve(noise + self.spatial * pull)
        moved = model.x.T @ (pull - trust * spatial) + model.prior_root @ rng.standard_normal((len(self.root), count))
        coefficients = np.linalg.solve(self.root.T, self.white[:, None] + np.linalg.solve(self.root, moved))
        smooth = self._smooth(coefficients) + spatial
        pull += trust * (self.seen[:, None] - smooth)
        return coefficients, smooth + effects + self.independent[:, None] * pull

    def _effects(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw standard normal effects for the areas.

        An area within one PSU cannot tell that PSU's effect from its own, so the effects of areas in the same PSU are
        made as alike as their residuals are.
        """
        own, psu = rng.standard_normal((len(self.seen), count)), self.model.psu
        if psu is None:
            return own
        residuals = self.seen - self._smooth(np.linalg.solve(self.root.T, self.white)[:, None])[:, 0]
        found, most = (
            (np.bincount(psu, part) ** 2).sum() - part @ part
            for part in (self.trust * residuals, self.trust * np.sqrt(self.independent))
        )
        alike = np.clip(found / max(most, 1e-300), 0, 1)
        return np.sqrt(1 - alike) * own + np.sqrt(alike) * rng.standard_normal((psu.max() + 1, count))[psu]
