"""The exponential tilt: the distribution nearest to a given one under which the moments have mean zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..numerics.compilation import Array

_MOST_STEPS = 100
_TOLERANCE = 1e-6  # on the squared length of the last step, in standard errors


class Tilt(NamedTuple):
    """The tilted probabilities are base * exp(multipliers @ g - log_total). Unless `inside`, there are none."""

    multipliers: Array
    log_total: Array
    inside: Array  # whether zero is in the convex hull of the rows' moments

    def log_ratios(self, g: Array) -> Array:
        return self.multipliers @ g - self.log_total


class _Search(NamedTuple):
    multipliers: Array
    log_total: Array
    inverse: Array  # of the tilted mean of gg'
    step: Array
    left: Array  # the Newton decrement
    outside: Array


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log |determinant| of a small matrix that needs no pivoting. LAPACK is slow inside a loop."""

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, log_determinant = carry
        unit = jnp.arange(len(matrix)) == j
        row = jnp.where(unit, 1.0, work[j]) / work[j, j]
        rest = jnp.where(unit, 0.0, work) - jnp.outer(work[:, j], row)
        return jnp.where(unit[:, None], row, rest), log_determinant + jnp.log(jnp.abs(work[j, j]))

    return jax.lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros(())), unroll=len(matrix) <= 2)


def tilt(g: Array, base: Array) -> Tilt:
    """Minimise the sum of base * exp(multipliers @ g) by damped Newton steps (Yiu 2021, section 3.2.5).

    `g` is (moments, rows) and `base` sums to 1. The search is not differentiated. One more Newton step from its end
    is, which gives the derivative of the implicit function theorem.
    """
    found = _search(jax.lax.stop_gradient(g), jax.lax.stop_gradient(base))
    inside = found.left * g.shape[1] < _TOLERANCE
    start, log_total = (jnp.where(inside, part, 0.0) for part in (found.multipliers, found.log_total))
    multipliers = start - jnp.where(inside, found.inverse, 0.0) @ (g @ (base * jnp.exp(start @ g - log_total)))
    return Tilt(multipliers, log_total + jnp.log(base @ jnp.exp(multipliers @ g - log_total)), inside)


def _search(g: Array, base: Array) -> _Search:
    def look(multipliers: Array) -> _Search:
        exponents = multipliers @ g
        top = exponents.max()
        masses = base * jnp.exp(exponents - top)
        weighted = g * (masses / masses.sum())
        mean, (inverse, _) = weighted.sum(axis=1), invert(weighted @ g.T)
        # A direction in which no row's moments are positive proves that zero is not inside their hull.
        outside = (top <= 0) & jnp.any(multipliers != 0)
        step = -inverse @ mean
        return _Search(multipliers, top + jnp.log(masses.sum()), inverse, step, jnp.abs(step @ mean), outside)

    def advance(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, count = carry
        new = look(old.multipliers + old.step)
        better = new.log_total <= old.log_total + 1e-13
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old._replace(step=old.step / 2)), count + 1

    def unfinished(carry: tuple[_Search, Array]) -> Array:
        return (carry[0].left * g.shape[1] >= _TOLERANCE) & ~carry[0].outside & (carry[1] < _MOST_STEPS)

    zero, endless = jnp.zeros(len(g)), jnp.asarray(jnp.inf)
    start = _Search(zero, endless, jnp.eye(len(g)), zero, endless, jnp.asarray(False))
    return jax.lax.while_loop(unfinished, advance, (start, jnp.asarray(0)))[0]
