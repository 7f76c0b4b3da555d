"""Weighted quantile regression for many sets of weights, by an interior-point method on its linear programme."""

import jax
import jax.numpy as jnp

from ..numerics.compilation import Array, Number, compiled
from .tilt import invert

_MOST_STEPS = 200
_GAP = 1e-7  # of the loss, in units of one row's


@compiled
def quantile_coefficients(x: Array, y: Array, level: Number, weights: Array) -> Array:
    """The coefficients under each set of weights, (sets, columns).

    `x` is (columns, rows), and `weights`, (sets, rows), may hold zeros.
    """
    basis, root = jnp.linalg.qr(x.T)
    fitted = basis.T @ y
    scale = jnp.mean(jnp.abs(y - basis @ fitted)) + 1e-300
    residuals = (y - basis @ fitted) / scale
    moves = jax.lax.map(lambda w: _minimise(basis.T * w / w.mean(), residuals * w / w.mean(), level), weights)
    return jnp.linalg.solve(root, (fitted + scale * moves).T).T


def _minimise(x: Array, y: Array, level: Number) -> Array:
    """Follow the central path. A residual is `above - below`, and `rank`, in (0, 1), is its row's dual variable."""

    def gap(state: tuple[Array, ...]) -> Array:
        _, rank, above, below, _ = state
        return jnp.mean(rank * below + (1 - rank) * above)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficients, rank, above, below, count = state
        aim, rest = 0.1 * gap(state), 1 - rank
        ease = 1 / (above / rest + below / rank)
        pull = above - below + aim / rank - aim / rest
        move = invert((x * ease) @ x.T)[0] @ (x @ (ease * pull))
        d_rank = ease * (pull - move @ x)
        d_above, d_below = (aim + above * d_rank) / rest - above, (aim - below * d_rank) / rank - below
        dual = 0.99 / jnp.maximum(jnp.max(jnp.maximum(-d_rank / rank, d_rank / rest)), 0.99)
        primal = 0.99 / jnp.maximum(jnp.max(jnp.maximum(-d_above / above, -d_below / below)), 0.99)
        moved = coefficients + primal * move, rank + dual * d_rank, above + primal * d_above, below + primal * d_below
        return *moved, count + 1

    start = (
        jnp.zeros(len(x)),
        jnp.full(len(y), 1 - level),
        jnp.maximum(y, 0) + 0.3,
        jnp.maximum(-y, 0) + 0.3,
        jnp.asarray(0),
    )
    return jax.lax.while_loop(lambda state: (gap(state) > _GAP) & (state[4] < _MOST_STEPS), advance, start)[0]
