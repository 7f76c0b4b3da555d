"""Bayesian exponentially tilted empirical likelihood (Yiu 2021, chapter 3).

The likelihood of a parameter value is the product of the rows' probabilities, once the empirical distribution is
tilted to meet the moment conditions there. Where no distribution on the rows meets them, it is zero.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...study import Sampler
from ..numerics.compilation import Array, on_device, pytree
from ..priors.parameters import Space
from ..problem import Chains
from ..sampling.diagnostics import effective_size
from ..sampling.nuts import Whitening, sample_nuts
from .conditions import Conditions
from .metropolis import ENOUGH, sample_metropolis, starts_inside
from .solution import Solution
from .tilt import tilt


@pytree
class Betel:
    space: Space
    conditions: Conditions

    def log_density(self, position: Array, noise: Array | None = None) -> Array:
        g, present = self.conditions.at(self.space.constrain(position)), self.conditions.present
        tilted = tilt(g, present / present.sum())
        return jnp.where(tilted.inside, tilted.log_ratios(g) @ present + self.space.log_prior(position), -jnp.inf)


def sample_betel(
    estimate: Solution, space: Space, whitening: Whitening, safe: np.ndarray, settings: Sampler
) -> Chains[np.ndarray | None]:
    """Sample by NUTS where the moments are smooth, and otherwise by Metropolis.

    In a small sample NUTS may run into the edge of the convex hull, where the density falls to zero. Metropolis, which
    an edge does not trouble, then takes over.
    """
    density = on_device(Betel(space, estimate.conditions))
    if estimate.smooth:
        states = starts_inside(density, whitening, safe, settings.chains, np.random.default_rng([settings.seed, 4]))
        positions = np.stack([jax.tree.leaves(state.position)[0] for state in states])
        starts = np.linalg.solve(whitening.dense, (positions - whitening.centre).T).T
        once = settings.model_copy(update={"target_accept": settings.target_accept or 0.8})
        trial = once.model_copy(update={"draws": min(settings.draws, 100), "warmup": min(settings.warmup or 50, 50)})
        for attempt in (trial, once):
            chains = sample_nuts(density, whitening, attempt, trusted=True, starts=starts)
            if (
                chains.divergences
                or effective_size(chains.positions).min() < ENOUGH / 2 * chains.positions[..., 0].size
            ):
                break
        else:
            return chains
    return sample_metropolis(density, whitening, safe, settings)
