"""The exponentially tilted Bayesian bootstrap (Yiu 2021, chapter 4), in the limit of no truncation.

Equation 4.2 is flat in the logarithms of the untilted probabilities, so along each tilting direction it is held only
by the truncation. As that vanishes, those directions contribute the volume of {l : max l'g - min l'g <= 1}, and the
parameters and tilted probabilities q have the density

    prior * volume * det(sum of q gg') * delta(sum of q g).

Both samplers here have this target. Each keeps, for a draw, the random key from which its q can be made again.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...study import Sampler
from ..numerics.compilation import Array, PyTree, compiled, on_device, pytree
from ..numerics.random_keys import as_key
from ..numerics.threads import on_threads
from ..priors.parameters import Space
from ..problem import Chains
from ..sampling.diagnostics import effective_size
from ..sampling.nuts import Whitening
from .conditions import Conditions
from .metropolis import ENOUGH, new_noise, sample_metropolis
from .solution import Solution
from .tilt import invert, tilt

BATCH = 250
_MOST_STEPS = 60
_LEAST_EFFICIENCY = 0.05  # of the importance weights
_MOST_UNSOLVED = 0.001


def _dirichlet(present: Array, noise: Array) -> Array:
    masses = present * jax.random.exponential(jax.random.fold_in(as_key(noise), 0), present.shape)
    return masses / masses.sum()


def _log_volume(g: Array, noise: Array) -> Array:
    """The log of the tilting directions' volume.

    Up to a constant, the volume is the mean over directions of the moments' range to the power -dimension.

    With one moment this is exact. With more it is an unbiased estimate, which leaves both samplers exact.
    """
    if len(g) == 1:
        return -jnp.log(jnp.ptp(g))
    directions = jax.random.normal(jax.random.fold_in(as_key(noise), 1), (min(8 * len(g), 64), len(g)), jnp.float32)
    ranges = jnp.ptp(directions @ g.astype(jnp.float32), axis=1) / jnp.linalg.norm(directions, axis=1)
    return jax.nn.logsumexp(-len(g) * jnp.log(ranges.astype(float)))


@pytree
class Etbb:
    """Equation 4.2 for Metropolis, with the untilted probabilities drawn afresh from a flat Dirichlet at each step.

    The flat tilting directions are replaced by their volume times a proper density. Any would do; the normal that
    the Dirichlet draws nearly follow keeps the acceptance rate close to that of BETEL.
    """

    space: Space
    conditions: Conditions

    def log_density(self, position: Array, noise: Array) -> Array:
        g, present = self.conditions.at(self.space.constrain(position)), self.conditions.present
        base, rows = _dirichlet(present, noise), present.sum()
        tilted = tilt(g, base)
        # Among the draws that tilt to the same q, the likeliest is the one whose moments have the sample's mean.
        centred = g - (g @ present / rows)[:, None]
        likeliest = tilt(centred, base)
        spread, gap = (centred * base * jnp.exp(likeliest.log_ratios(centred))) @ centred.T, likeliest.multipliers
        along_tilt = 0.5 * invert(spread)[1] - 0.5 * rows * gap @ spread @ gap + _log_volume(g, noise)
        value = tilted.log_ratios(g) @ present + along_tilt + self.space.log_prior(position)
        return jnp.where(tilted.inside & likeliest.inside, value, -jnp.inf)


@compiled
def probabilities(conditions: Conditions, values: Array, noise: Array) -> Array:
    """The rows' tilted probabilities for a batch of draws, (draws, rows)."""

    def one(draw: tuple[Array, Array]) -> Array:
        g, base = conditions.at(draw[0]), _dirichlet(conditions.present, draw[1])
        return base * jnp.exp(tilt(g, base).log_ratios(g))

    return jax.lax.map(one, (values, noise))


@compiled
def _bootstrap(
    conditions: Conditions, space: Space, centre: Array, root: Array, noises: Array
) -> tuple[Array, Array, Array]:
    """Bayesian bootstrap draws: their positions, their log importance weights, and whether each was solved."""
    rows = conditions.present.sum()

    def one(noise: Array) -> tuple[Array, Array, Array]:
        q = _dirichlet(conditions.present, noise)

        def total(white: Array) -> tuple[Array, ...]:
            found = jnp.sqrt(rows) * conditions.at(centre + root @ white) @ q
            return found, found  # `jacfwd` differentiates the first, and passes the second on

        def advance(carry: PyTree) -> PyTree:
            white, step, distance, log_slope, count = carry
            slope, left = jax.jacfwd(total, has_aux=True)(white + step)
            inverse, log_determinant = invert(slope)
            new = white + step, -inverse @ left, left @ left, log_determinant
            old = white, step / 2, distance, log_slope
            return *(jnp.where(left @ left < distance, a, b) for a, b in zip(new, old, strict=True)), count + 1

        start = jnp.zeros(len(centre)), jnp.zeros(len(centre)), jnp.inf, 0.0, 0
        white, step, distance, log_slope, _ = jax.lax.while_loop(
            lambda carry: (carry[2] > 1e-8) & (carry[4] < _MOST_STEPS), advance, start
        )
        values = centre + root @ (white + step)
        g, (position, log_prior) = conditions.at(values), _unconstrain(space, values)
        log_weight = log_prior + invert((g * q) @ g.T)[1] - log_slope + _log_volume(g, noise)
        solved = distance <= 1e-8
        return position, jnp.where(solved & jnp.isfinite(log_weight), log_weight, -jnp.inf), solved

    return jax.lax.map(one, noises)


def _unconstrain(space: Space, values: Array) -> tuple[Array, Array]:
    """The position of some values, and the log prior density of the values themselves; NaN out of bounds."""
    count = np.array(space.bounds)
    steps = values if space.accumulate is None else jnp.linalg.solve(space.accumulate, values)
    share = jnp.where(count > 0, (steps - space.anchor) / space.reach, 1.0)
    log_share, log_rest = jnp.log(share), jnp.log(jnp.where(count == 2, 1 - share, 1.0))
    position = jnp.where(count > 0, log_share - log_rest, values)
    return position, space.log_prior(position) - jnp.sum(log_share + log_rest)


def sample_bootstrap(estimate: Solution, space: Space, settings: Sampler) -> Chains[np.ndarray] | None:
    """Reweight Bayesian bootstrap draws by prior * volume * det(sum of q gg') / |det(sum of q dg)|.

    An independence chain through the draws does the reweighting, so that uneven weights show in the diagnostics.
    Returns None if the weights degenerate.
    """
    rng = np.random.default_rng([settings.seed, 5])
    model = on_device((estimate.conditions, space, estimate.values, estimate.root))
    batches: list[tuple[np.ndarray, ...]] = []

    def extend(count: int) -> list[np.ndarray]:
        noises = new_noise(rng, max(-(-count // BATCH) - len(batches), 1), BATCH)
        batches.extend(on_threads(lambda b: (*_bootstrap(*model, noises[b]), noises[b]), len(noises)))
        return [np.concatenate(part) for part in zip(*batches, strict=True)]

    warmup, thin = settings.warmup or 50, 0
    positions, log_weights, solved, noise = extend(2 * BATCH)
    while np.isfinite(log_weights).any() and 1 - solved.mean() <= _MOST_UNSOLVED:
        weights = np.exp(log_weights - log_weights.max())
        efficiency = weights.mean() ** 2 / np.mean(weights**2)
        thin = max(2 * thin, round(0.6 / efficiency))
        if efficiency < _LEAST_EFFICIENCY or thin > 1 / _LEAST_EFFICIENCY:
            break
        length = (warmup + settings.draws) * thin
        positions, log_weights, solved, noise = extend(settings.chains * length)
        offers = np.arange(settings.chains * length).reshape(settings.chains, length)
        kept = np.stack([_independence_chain(log_weights, own, rng)[warmup * thin :: thin] for own in offers])
        sound = np.isfinite(log_weights[kept]).all() and 1 - solved.mean() <= _MOST_UNSOLVED
        if sound and effective_size(positions[kept]).min() > 0.75 * ENOUGH * kept.size:
            return Chains(positions[kept], 0, float(thin), "reweighted Bayesian bootstrap", noise[kept])
    return None


def _independence_chain(log_weights: np.ndarray, offers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    bids = (log_weights[offers] + rng.standard_exponential(len(offers))).tolist()
    visited = offers.copy()
    for i in range(1, len(offers)):
        if not bids[i] > log_weights[visited[i - 1]]:
            visited[i] = visited[i - 1]
    return visited


def sample_etbb(
    estimate: Solution, space: Space, whitening: Whitening, safe: np.ndarray, settings: Sampler
) -> Chains[np.ndarray]:
    chains = sample_bootstrap(estimate, space, settings) if estimate.smooth else None
    return chains or sample_metropolis(Etbb(space, estimate.conditions), whitening, safe, settings)
