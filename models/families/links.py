"""The links of a binary response: each one's chance of an event, in NumPy for means and in JAX for densities.

The log and identity links can give a chance outside 0 to 1. A binomial likelihood would be held at the bound by the
sample's most extreme row. So within `EDGE` of a bound, and past it, the variance stops falling and the density goes on
as a quasi-likelihood (Wedderburn 1974). Its score still has mean zero, so the design's standard errors hold.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy.special import expit, logit, ndtr, ndtri

from ..numerics.compilation import Array
from ..numerics.vectorised import softplus

EDGE = 0.05


@dataclass(frozen=True)
class Link:
    of: Callable[..., np.ndarray]  # the linear predictor that gives a chance
    chance: Callable[[np.ndarray], np.ndarray]
    logs: Callable[[Array], tuple[Array, Array]]  # the log densities of an event and of none
    latent_variance: float = np.nan
    overshoots: bool = False


def _cloglog(eta: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(jnp.clip(eta, -30, 300))
    return jnp.where(eta < -30, eta, jnp.log(-jnp.expm1(-hazard))), -hazard


def _log(eta: Array) -> tuple[Array, Array]:
    inside = jnp.where(eta > np.log(1 - EDGE), np.log(1 - EDGE), eta)
    past = eta - inside
    rise = (1 - EDGE) * jnp.expm1(past)
    return inside + (past - rise) / EDGE, jnp.log1p(-jnp.exp(inside)) - rise / EDGE


def _identity(eta: Array) -> tuple[Array, Array]:
    inside = jnp.where(eta < EDGE, EDGE, jnp.where(eta > 1 - EDGE, 1 - EDGE, eta))
    yes, no = (((y - inside) ** 2 - (y - eta) ** 2) / (2 * EDGE * (1 - EDGE)) for y in (1, 0))
    return jnp.log(inside) + yes, jnp.log1p(-inside) + no


LINKS = {
    "logit": Link(logit, expit, lambda eta: (-softplus(-eta), -softplus(eta)), np.pi**2 / 3),
    "probit": Link(ndtri, ndtr, lambda eta: (log_ndtr(eta), log_ndtr(-eta)), 1.0),
    "cloglog": Link(
        lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(np.minimum(eta, 300))), _cloglog, np.pi**2 / 6
    ),
    "log": Link(np.log, np.exp, _log, overshoots=True),
    "identity": Link(np.asarray, np.asarray, _identity, overshoots=True),
}
