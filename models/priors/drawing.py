"""Random values from a model's priors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .distributions import Prior
from .parameters import Scalar

_SWEEPS = 50  # of the Gibbs sampler for ordered parameters


def is_proper(scalar: Scalar) -> bool:
    """Whether its prior is a distribution that can be drawn from."""
    return not scalar.prior.joint and (scalar.prior.distribution != "flat" or bool(np.isfinite(scalar.bounds).all()))


def _distribution(prior: Prior, bounds: tuple[float, float]) -> Any:
    from scipy import stats  # slow to import, and few fits need it

    makers: dict[str, Callable[..., Any]] = {
        "normal": stats.norm,
        "student_t": stats.t,
        "cauchy": stats.cauchy,
        "logistic": stats.logistic,
        "lognormal": lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
        "exponential": lambda rate: stats.expon(scale=1 / rate),
        "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        "inv_gamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
        "beta": stats.beta,
        "lkj": lambda eta: stats.beta(eta, eta, -1, 2),
        "flat": lambda: stats.uniform(bounds[0], bounds[1] - bounds[0]),
    }
    return makers[prior.distribution](*prior.arguments)


def prior_draws(scalars: Sequence[Scalar], count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from the priors, in the shape (count, scalars).

    Each scalar is drawn within its bounds, after those that its prior depends on.
    """
    place, values = {scalar.name: j for j, scalar in enumerate(scalars)}, np.zeros((len(scalars), count))
    distributions = [_distribution(scalar.prior, scalar.bounds) for scalar in scalars]

    def draw(j: int, low: Any = -np.inf, high: Any = np.inf) -> None:
        scalar, own = scalars[j], distributions[j]
        shift = sum(multiple * values[place[name]] for name, multiple in scalar.prior_shift.items())
        ends, share = (np.maximum(low, scalar.bounds[0]), np.minimum(high, scalar.bounds[1])), rng.random(count)
        below, above = ([tail(end + shift) for end in ends] for tail in (own.cdf, own.sf))
        # Each tail is inverted from its own side, where its chances keep their digits.
        up, down = own.ppf(below[0] + share * (below[1] - below[0])), own.isf(above[0] + share * (above[1] - above[0]))
        values[j] = np.clip(np.where(below[0] < 0.5, up, down) - shift, *ends)

    waiting = list(place)
    while ready := [name for name in waiting if not set(scalars[place[name]].prior_shift) & set(waiting)]:
        for name in ready:
            draw(place[name])
        waiting = [name for name in waiting if name not in ready]
    if later := [j for j, scalar in enumerate(scalars) if scalar.above_previous]:
        ordered = sorted({*later, *(j - 1 for j in later)})
        values[ordered] = np.sort(values[ordered], axis=0)
        # A joint normal prior has put them in order already, but for a rare draw.
        if not any(place[name] in ordered for scalar in scalars for name in scalar.prior_shift):
            for _ in range(_SWEEPS):
                for j in ordered:
                    draw(j, values[j - 1] if j in later else -np.inf, values[j + 1] if j + 1 in later else np.inf)
    return values.T
