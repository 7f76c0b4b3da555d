"""BlackJAX NUTS in whitened coordinates.

One compiled function advances a chain by any number of iterations, tuning its step size or not. Warm-up, window
adaptation, retries and any number of draws all reuse it, and chains call it from threads.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState

from ...study import Sampler
from ..numerics.compilation import A, Array, compiled, namespace, on_device, pytree
from ..numerics.random_keys import as_key
from ..numerics.threads import on_threads
from ..problem import Chains
from .densities import Density
from .diagnostics import effective_size
from .near_normal import PROBE_STEP, best_step, recalibrated

_CHUNK = 250  # iterations a call; between calls Python can be interrupted
_STEP_WARMUP = 100  # enough when the mode gives the scales
_WINDOW_WARMUP = 400
_CAUTIOUS = (0.95, 0.99)  # acceptance targets to try after divergences or poor mixing


@pytree
class Whitening:
    """Maps the sampler's coordinates to positions: densely for the first dimensions, by scale alone for the rest."""

    centre: np.ndarray
    dense: np.ndarray  # (k, k)
    diagonal: np.ndarray  # (dimensions - k,)

    @classmethod
    def unit(cls, size: int) -> "Whitening":
        return cls(np.zeros(size), np.eye(size), np.empty(0))

    def __call__(self, white: A) -> A:
        xp = namespace(white)
        k = self.dense.shape[0]
        head = white[..., :k] @ self.dense.T
        tail = [white[..., k:] * self.diagonal] if self.diagonal.shape[0] else []
        return self.centre + xp.concatenate([head, *tail], axis=-1)

    def refitted(self, white: np.ndarray) -> tuple["Whitening", np.ndarray]:
        """Whiten by the spread of draws, (chains, draws, dimensions); also gives the chains' ends in the new terms."""
        pooled, k = white.reshape(-1, white.shape[-1]), self.dense.shape[0]
        mean = pooled.mean(axis=0)
        scale = np.sqrt(pooled.var(axis=0) + 1e-3 * 5 / (len(pooled) + 5))
        standard = (pooled[:, :k] - mean[:k]) / scale[:k]
        trust = len(pooled) / (len(pooled) + 5 * k)  # correlations from few draws are shrunk towards zero
        root = scale[:k, None] * np.linalg.cholesky(
            trust * standard.T @ standard / len(pooled) + (1 - trust) * np.eye(k)
        )
        ends = white[:, -1] - mean
        ends = np.hstack([np.linalg.solve(root, ends[:, :k].T).T, ends[:, k:] / scale[k:]])
        return Whitening(self(mean), self.dense @ root, self.diagonal * scale[k:]), ends


class _Stretch(NamedTuple):
    states: Array  # a row an iteration: position, gradient, log density
    tuning: DualAveragingAdaptationState
    divergences: int
    steps: int


@compiled
def _advance(
    density: Density,
    whitening: Whitening,
    white: Array,
    tuning: DualAveragingAdaptationState,
    accept: float,  # the acceptance rate to tune for; 0 keeps the step size
    keys: Array,  # (_CHUNK, 2)
    iterations: np.int64,
) -> _Stretch:
    def log_density(at: Array) -> Array:
        value = density.log_density(whitening(at))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    kernel: Any = nuts.build_kernel()
    _, tune, _ = dual_averaging_adaptation(accept)

    def iterate(i: Array, carry: tuple[HMCState, _Stretch]) -> tuple[HMCState, _Stretch]:
        state, stretch = carry
        step = jnp.exp(stretch.tuning.log_step_size)
        new, info = kernel(as_key(keys[i]), state, log_density, step, jnp.ones(white.shape))
        tuned = tune(stretch.tuning, jnp.nan_to_num(info.acceptance_rate))
        return new, _Stretch(
            jnp.asarray(stretch.states).at[i].set(jnp.hstack([new.position, new.logdensity_grad, new.logdensity])),
            jax.tree.map(lambda now, old: jnp.where(accept > 0, now, old), tuned, stretch.tuning),
            stretch.divergences + info.is_divergent,
            stretch.steps + info.num_integration_steps,
        )

    empty = _Stretch(jnp.zeros((_CHUNK, 2 * len(white) + 1)), tuning, 0, 0)
    return jax.lax.fori_loop(0, iterations, iterate, (nuts.init(white, log_density), empty))[1]


@dataclass(frozen=True)
class _Run:
    """All chains after a stage."""

    whitening: Whitening
    ends: np.ndarray  # (chains, dimensions)
    log_step: float
    states: np.ndarray = field(default_factory=lambda: np.empty(0))  # (chains, iterations, as in _Stretch)
    divergences: int = 0
    steps: int = 0

    @property
    def white(self) -> np.ndarray:
        return self.states[..., : self.ends.shape[1]]

    def chains(self, white: np.ndarray) -> Chains[None]:
        return Chains(
            self.whitening(white), self.divergences, self.steps / white.shape[0] / white.shape[1], "NUTS", None
        )

    def went_well(self) -> bool:
        white = self.white[..., : len(self.whitening.dense)]
        return not self.divergences and effective_size(white).min() > 0.1 * white.shape[0] * white.shape[1]


def _stage(density: Density, run: _Run, iterations: int, accept: float, rng: np.random.Generator) -> _Run:
    """Advance every chain. Keys are drawn beforehand, so the number of threads changes no draw."""
    whitening = on_device(run.whitening)
    keys = rng.integers(2**32, size=(len(run.ends), -(-iterations // _CHUNK), _CHUNK, 2), dtype=np.uint32)

    def chain(c: int) -> _Stretch:
        step: Any = np.float64(run.log_step)
        first: Any = np.int64(1)
        # Stan aims the search at ten times the step size; whitening puts the answer close to where it starts.
        tuning = DualAveragingAdaptationState(step, step, first, np.float64(0), step + np.log(2))
        white, pieces, divergences, steps = run.ends[c], [], 0, 0
        for number, done in enumerate(range(0, iterations, _CHUNK)):
            count = min(_CHUNK, iterations - done)
            new = _advance(density, whitening, white, tuning, np.float64(accept), keys[c, number], np.int64(count))
            pieces.append(new.states[:count])
            white, tuning = pieces[-1][-1, : len(white)], new.tuning
            divergences, steps = divergences + int(new.divergences), steps + int(new.steps)
        return _Stretch(np.concatenate(pieces), tuning, divergences, steps)

    stretches = on_threads(chain, len(run.ends))
    states = np.stack([stretch.states for stretch in stretches])
    log_step = float(np.median([stretch.tuning.log_step_size_avg for stretch in stretches]))
    divergences, steps = sum(s.divergences for s in stretches), sum(s.steps for s in stretches)
    return _Run(run.whitening, states[:, -1, : run.ends.shape[1]], log_step, states, divergences, steps)


def compile_nuts(density: Density, size: int) -> None:
    """Compile the sampler for densities like this one, under a dense whitening."""
    with suppress(RuntimeError):  # the interpreter is shutting down; any other fault comes again with the real call
        _stage(density, _Run(Whitening.unit(size), np.zeros((1, size)), 0.0), 1, 0.0, np.random.default_rng(0))


def _rewhitened(run: _Run) -> _Run:
    whitening, ends = run.whitening.refitted(run.white)
    return replace(run, whitening=whitening, ends=ends)


def sample_nuts(
    density: Density,
    whitening: Whitening,
    settings: Sampler,
    *,
    trusted: bool,
    accept: float = 0.8,
    start_spread: float = 1.5,
    starts: np.ndarray | None = None,  # (chains, dimensions) whitened, for a density that is zero in places
) -> Chains[None]:
    """Draw from `density`, starting the chains `start_spread` whitened units around the whitening's centre.

    A `trusted` whitening, from a mode and its curvature, leaves only the step size to tune, and not even that if the
    density proves nearly normal; any other is refitted in windows. After divergences or poor mixing the draws become
    further warm-up, and sampling restarts with smaller steps.
    """
    density = on_device(density)
    rng = np.random.default_rng(settings.seed)
    dimensions = len(whitening.centre)
    ends = rng.uniform(-start_spread, start_spread, (settings.chains, dimensions))
    run = _Run(whitening, ends if starts is None else starts, np.log(dimensions) / -4)
    targets = [settings.target_accept or accept]
    targets += [] if settings.target_accept else [target for target in _CAUTIOUS if target > accept]

    warmup = settings.warmup or (_STEP_WARMUP if trusted else _WINDOW_WARMUP)
    if trusted and not settings.target_accept:
        probe = _stage(density, replace(run, log_step=np.log(PROBE_STEP)), max(warmup // 2, 1), 0.0, rng)
        settled = slice(warmup // 8, None)
        step = None if probe.divergences else best_step(probe.white[:, settled], probe.states[:, settled, -1])
        if step is not None:
            done = _stage(density, replace(probe, log_step=np.log(step)), settings.draws, 0.0, rng)
            if done.went_well():
                return done.chains(recalibrated(done.white, done.states[..., dimensions:-1]))
    if not trusted:
        for window, share in enumerate((0.15, 0.2, 0.4)):
            run = _stage(density, run, max(int(share * warmup), 1), targets[0], rng)
            if window > 0:  # the first window only brings the chains in from their starts
                run = _rewhitened(run)
        warmup = max(warmup // 4, 1)
    for attempt, target in enumerate(targets):
        run = _stage(density, _rewhitened(run) if attempt else run, warmup, target, rng)
        run = _stage(density, run, settings.draws, 0.0, rng)
        if run.went_well():
            break
    return run.chains(run.white)
