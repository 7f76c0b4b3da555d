"""The logarithm of a tail's probability, by quadrature of the density.

JAX's incomplete gamma and beta functions have no second derivative in their shapes, which the adjustment needs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from ..numerics.compilation import Array

# The double exponential rule on (0, infinity) of Takahasi and Mori (1974), which suits heavy and light tails alike.
_STEP = 0.125
_GRID = np.arange(-25, 25) * _STEP
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_MASSES = _STEP * np.pi / 2 * np.cosh(_GRID) * _NODES


def log_tail(log_density: Callable[[Array], Array], at: Array, side: Array, width: Array) -> Array:
    """The log probability above `at` where `side` is 1, and below it where `side` is -1.

    The density has its peak at 0, and the peak is about `width` wide.

    The tail that leads away from the peak is integrated, and the other is what that leaves.
    """
    outward = jnp.where(at >= 0, 1.0, -1.0)
    edge, slope = jax.jvp(log_density, (at,), (jnp.ones_like(at),))
    # How far the density takes to fall. It only places the nodes, so it needs no derivative.
    length = jax.lax.stop_gradient(1 / (jnp.abs(slope) + 1 / (width + jnp.abs(at))))
    nodes, masses = (part.reshape(-1, *[1] * jnp.ndim(edge)) for part in (_NODES, _MASSES))
    outer = edge + jnp.log(length * jnp.sum(masses * jnp.exp(log_density(at + outward * length * nodes) - edge), 0))
    return jnp.where(side == outward, outer, jnp.log(-jnp.expm1(jnp.minimum(outer, -1e-12))))


def log_gamma_tail(shape: Array, at: Array, side: Array) -> Array:
    """As `log_tail`, for the logarithm of a gamma variable whose mean is 1."""
    constant = shape * jnp.log(shape) - gammaln(shape)
    return log_tail(lambda u: constant + shape * (u - jnp.exp(jnp.minimum(u, 100.0))), at, side, shape**-0.5)
