"""A sampler without gradients: BlackJAX's Metropolis kernel, with independent t proposals and a random walk in turn.

The first kind crosses a near-normal posterior in one move; the second keeps a chain moving where that fails.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState, build_rmh

from ...errors import FitError
from ...study import Sampler
from ..numerics.compilation import Array, PyTree, compiled, on_device
from ..numerics.random_keys import as_key
from ..numerics.threads import on_threads
from ..problem import Chains
from ..sampling.diagnostics import effective_size
from ..sampling.nuts import Whitening

_CHUNK = 250
_T_DEGREES = 5
_WARMUP = 600
_MOST_THINNING = 64
ENOUGH = 0.2  # effective draws for each draw


class NoisyDensity(Protocol):
    """A pytree. Its density may be a random estimate: if that is unbiased, the chain's target is still exact."""

    def log_density(self, position: Array, noise: Array) -> Array:
        """`noise` is the data of a random key."""
        ...


def new_noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


@compiled
def _log_density(density: NoisyDensity, position: Array, noise: Array) -> Array:
    return density.log_density(position, noise)


def starts_inside(
    density: NoisyDensity, whitening: Whitening, safe: np.ndarray, chains: int, rng: np.random.Generator
) -> list[RWState]:
    """Spread the chains about the whitening's centre, drawing each towards `safe` until its density is not zero."""

    def start() -> RWState:
        wanted = whitening(rng.uniform(-1.5, 1.5, len(safe)) / np.sqrt(max(len(safe) / 4, 1)))
        for share in 0.5 ** np.arange(20):
            position = safe + share * (wanted - safe), new_noise(rng)
            if np.isfinite(value := _log_density(density, *position)):
                return RWState(position, np.float64(value))
        raise FitError(
            "no reweighting of the rows meets the moment conditions at the values that the priors allow. Widen the "
            "priors' bounds, or remove terms."
        )

    return [start() for _ in range(chains)]


@compiled
def _advance(
    density: NoisyDensity,
    whitening: Whitening,
    state: RWState,
    stride: float,
    seed: Array,
    draws: np.int64,
    thin: np.int64,
) -> tuple[RWState, tuple[Array, Array], int]:
    """The last state, each draw's position and noise, and how many steps of the random walk were accepted."""
    kernel, size, unwhiten = build_rmh(), len(whitening.centre), jnp.linalg.inv(whitening.dense)

    def log_density(position: tuple[Array, Array]) -> Array:
        value = density.log_density(*position)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def move(i: Array, carry: tuple[RWState, tuple[Array, Array], Array]) -> tuple[RWState, tuple[Array, Array], Array]:
        state, kept, accepted = carry
        walking = i % 2 == 1

        def propose(key: jax.Array, position: tuple[Array, Array]) -> tuple[Array, Array]:
            own, other = jax.random.split(key)
            normal = jax.random.normal(own, (size + _T_DEGREES,))
            jump = whitening(normal[:size] / jnp.sqrt(jnp.mean(normal[size:] ** 2)))
            walk = position[0] + stride * whitening.dense @ normal[:size]
            return jnp.where(walking, walk, jump), jax.random.key_data(other)

        def log_proposal(_: RWState, to: PyTree) -> Array:
            white = unwhiten @ (to.position[0] - whitening.centre)
            return jnp.where(walking, 0.0, -(_T_DEGREES + size) / 2 * jnp.log1p(white @ white / _T_DEGREES))

        state, info = kernel(jax.random.fold_in(as_key(seed), i), state, log_density, propose, log_proposal)
        kept = jax.tree.map(lambda rows, row: rows.at[i // (2 * thin)].set(row), kept, state.position)
        return state, kept, accepted + (walking & info.is_accepted)

    empty = jnp.zeros((_CHUNK, size)), jnp.zeros((_CHUNK, 2), dtype=jnp.uint32)
    return jax.lax.fori_loop(0, 2 * thin * draws, move, (state, empty, 0))


def sample_metropolis(
    density: NoisyDensity, whitening: Whitening, safe: np.ndarray, settings: Sampler
) -> Chains[np.ndarray]:
    """Chains whose `state` is each draw's noise. They are thinned until the draws are worth `ENOUGH` each."""
    density, rng = on_device(density), np.random.default_rng([settings.seed, 3])
    states = starts_inside(density, whitening, safe, settings.chains, rng)
    stride, thin = 2.4 / np.sqrt(len(safe)), 1

    def run(draws: int) -> tuple[np.ndarray, np.ndarray, float]:
        counts = np.diff([*range(0, draws, _CHUNK), draws])
        seeds = new_noise(rng, len(states), len(counts))

        def chain(c: int) -> tuple[np.ndarray, np.ndarray, float]:
            positions, noise, accepted = [], [], 0
            for count, seed in zip(counts, seeds[c], strict=True):
                states[c], kept, moves = _advance(
                    density, whitening, states[c], np.float64(stride), seed, np.int64(count), np.int64(thin)
                )
                positions, noise, accepted = [*positions, kept[0][:count]], [*noise, kept[1][:count]], accepted + moves
            return np.concatenate(positions), np.concatenate(noise), accepted / draws / thin

        positions, noise, accepted = map(np.stack, zip(*on_threads(chain, len(states)), strict=True))
        return positions, noise, float(accepted.mean())

    def retune(positions: np.ndarray, accepted: float) -> float:
        nonlocal whitening, stride
        white = np.linalg.solve(whitening.dense, (positions - whitening.centre)[..., None])[..., 0]
        worth = effective_size(positions).min() / white[..., 0].size
        if worth * white[..., 0].size > 4 * len(safe):
            whitening = whitening.refitted(white)[0]
        stride *= np.exp(1.5 * (accepted - 0.25))
        return float(worth)

    for _ in range(3):
        positions, _, accepted = run(max((settings.warmup or _WARMUP) // 3, 4))
        worth = retune(positions, accepted)
        thin = int(np.clip(np.ceil(thin * ENOUGH / worth), 1, 2 * thin))
    while True:
        positions, noise, accepted = run(settings.draws)
        worth = retune(positions, accepted)
        if worth > 0.75 * ENOUGH or thin == _MOST_THINNING:
            return Chains(positions, 0, 2.0 * thin, "Metropolis", noise)
        thin = int(min(np.ceil(1.5 * thin * ENOUGH / worth), _MOST_THINNING))
