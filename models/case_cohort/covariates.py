"""Models of the expensive covariates given the cheap ones, fitted to the measured rows."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from ..numerics.compilation import Array, pytree
from ..numerics.padding import pad
from ..regression.predictors.predictor import merge_rows
from .likelihood import CovariateModel, Risks, log_gamma

_POINTS, _MASSES = np.polynomial.hermite_e.hermegauss(32)


def rounded_up(count: int) -> int:
    """One of a few sizes, so that similar cohorts share compiled code. Padding here may add dimensions to sample."""
    if count <= 4:
        return count
    step = max(1 << max(count.bit_length() - (2 if count < 512 else 4), 0), 8)
    return -(-count // step) * step


@pytree
class Bootstrap:
    """In each cell, a Dirichlet distribution on the values measured there (section 2.3)."""

    counts: np.ndarray  # (atoms,) of measured rows; 1 on padding
    x: np.ndarray  # (columns, atoms), with the cheap columns at 0
    layout: np.ndarray  # (cells, most atoms in one) which atoms each cell has
    present: np.ndarray  # 0 on the padding of `layout`

    @property
    def size(self) -> int:
        return len(self.counts)

    def risks(self, coefficients: Array, latent: Array) -> Risks:
        logs, log_prior = log_gamma(latent, self.counts)
        masses = jnp.exp(logs)[self.layout] * self.present
        return Risks((coefficients @ self.x)[self.layout], masses / masses.sum(axis=1, keepdims=True), None, log_prior)


@pytree
class Normal:
    """A multivariate normal regression with the Jeffreys prior (equations 2.11 to 2.13).

    The likelihood sees it only along the expensive covariates' coefficients b. There its residual variance is b'Sb
    over a chi-square, and its slopes are normal about their estimates: one latent variable for each predictor and
    one more, however many covariates there are.
    """

    select: np.ndarray  # (expensive, columns) picks their coefficients
    estimates: np.ndarray  # (predictors, expensive), with the predictors orthonormal on the measured rows
    squares: np.ndarray  # S, the residuals' sums of squares and products
    degrees: float

    @property
    def size(self) -> int:
        return len(self.estimates) + 1

    def risks(self, coefficients: Array, latent: Array) -> Risks:
        own = self.select @ coefficients
        log_half, log_prior = log_gamma(latent[0], self.degrees / 2)
        # The sign of a standard deviation is free, and keeping it spares one covariate's density a kink at zero.
        length = own[0] * jnp.sqrt(self.squares[0, 0]) if len(own) == 1 else jnp.sqrt(own @ self.squares @ own + 1e-12)
        sd = length / jnp.sqrt(2 * jnp.exp(log_half))
        slopes = self.estimates @ own + sd * latent[1:]
        return Risks(sd * _POINTS[None], _MASSES[None] / _MASSES.sum(), slopes, log_prior - latent[1:] @ latent[1:] / 2)


@dataclass(frozen=True)
class BootstrapFit:
    model: Bootstrap
    cell: np.ndarray  # of every row
    predictors: np.ndarray  # (rows, 0)
    atom: np.ndarray  # of each measured row

    @classmethod
    def of(cls, x: np.ndarray, cell: np.ndarray, measured: np.ndarray) -> "BootstrapFit":
        """Count the values measured in each cell.

        `x`, (rows, columns), has the cheap columns at 0, and every cell has a measured row.
        """
        first, atom = merge_rows([x[measured], cell[measured, None]])
        members = [np.flatnonzero(cell[measured][first] == c) for c in range(cell.max() + 1)]
        width, size = rounded_up(max(map(len, members))), rounded_up(len(first))
        layout = np.stack([pad(own, width) for own in members])
        present = np.stack([pad(np.ones(len(own)), width, zeros=True) for own in members])
        counts = np.maximum(np.bincount(atom, minlength=size), 1.0)
        return cls(Bootstrap(counts, pad(x[measured][first].T, size), layout, present), cell, x[:, :0], atom)

    def by_row(self, slopes: CovariateModel | None) -> np.ndarray:
        """A derivative in each measured row's weight, from the derivatives in the model's own numbers."""
        assert isinstance(slopes, Bootstrap)
        return slopes.counts[self.atom]


@dataclass(frozen=True)
class NormalFit:
    model: Normal
    cell: np.ndarray
    predictors: np.ndarray  # (rows, predictors)
    measured: np.ndarray
    residuals: np.ndarray  # (measured rows, expensive)

    @classmethod
    def of(cls, x: np.ndarray, expensive: np.ndarray, predictors: np.ndarray, measured: np.ndarray) -> "NormalFit":
        basis, root = np.linalg.qr(predictors[measured])
        z = x[measured][:, expensive]
        estimates = basis.T @ z
        residuals = z - basis @ estimates
        degrees = np.float64(len(z) - len(root) - z.shape[1] + 1)
        model = Normal(np.eye(len(expensive))[expensive], estimates, residuals.T @ residuals, degrees)
        return cls(model, np.zeros(len(x), dtype=int), np.linalg.solve(root.T, predictors.T).T, measured, residuals)

    def by_row(self, slopes: CovariateModel | None) -> np.ndarray:
        assert isinstance(slopes, Normal)
        pulls = self.predictors[self.measured] @ slopes.estimates + self.residuals @ slopes.squares
        return np.sum(pulls * self.residuals, axis=1) + slopes.degrees
