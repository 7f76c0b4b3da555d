"""The arithmetic that a gradient spends its time in, written so that XLA gives it vector instructions."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .compilation import Array

LANES = 32  # `weighted_total` is quick on a multiple of this many rows
# atanh(z) / z as a polynomial in z² on [0, 1/9]: Taylor's series, shortened in the Chebyshev basis. Exact to rounding.
_ATANH = Polynomial(1 / np.arange(1, 40, 2)).convert([0, 1 / 9], Chebyshev).truncate(10).convert(kind=Polynomial).coef


def weighted_total(weights: Array, values: Array) -> Array:
    """The sum of weights times values.

    It is written as a matrix product, because XLA works through a plain sum, and all that it fuses into that sum, one
    row at a time.
    """
    if len(values) % LANES:
        return jnp.sum(weights * values)
    return jnp.sum(jnp.ones(len(values) // LANES) @ (weights * values).reshape(-1, LANES))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), with one `exp` for both value and gradient."""
    return jnp.where(x >= 0, x, 0.0) + _log1p(_exp_minus_abs(x))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x, small = primals[0], _exp_minus_abs(primals[0])
    return softplus(x), jnp.where(x >= 0, 1.0, small) / (1 + small) * tangents[0]


def _exp_minus_abs(x: Array) -> Array:
    return jnp.exp(jnp.where(x >= 0, -x, x))


def _log1p(x: Array) -> Array:
    """log(1 + x) on [0, 1], as 2 atanh(x / (2 + x)). XLA's own logarithm calls the C library once for each row."""
    z = x / (2 + x)
    power, terms = z * z, list(_ATANH)
    while len(terms) > 1:  # Estrin's scheme, whose steps need not wait for each other
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        power, terms = power * power, pairs + terms[2 * len(pairs) :]
    return 2 * z * terms[0]
