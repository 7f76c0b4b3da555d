"""Random keys for the sampler's kernels, from the SplitMix64 generator (Steele, Lea and Flood, 2014).

A NUTS iteration splits its key at every step. With JAX's default generator, each of those splits is a loop for XLA
to compile and run, which makes a small model's first fit a third slower. SplitMix64 is a few integer operations.
It only expands a key into a short stretch's numbers: the keys themselves come from NumPy's generator.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from .compilation import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _outputs(key: Array, places: Array) -> jax.Array:
    """The generator's outputs at `places`, counted from 0, when its state is `key`, two 32-bit words."""
    z = jax.lax.bitcast_convert_type(key, jnp.uint64) + _GOLDEN * (places + np.uint64(1))
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _first(key: Array, shape: tuple[int, ...]) -> jax.Array:
    return _outputs(key, np.arange(math.prod(shape), dtype=np.uint64).reshape(shape))


def _words(state: Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(state.astype(jnp.uint64), jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_words,
    split=lambda key, shape: _words(_first(key, shape)),
    random_bits=lambda key, width, shape: _first(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, number: _words(_outputs(key, jnp.asarray(number, jnp.uint64))),
    name="splitmix64",
)


def as_key(words: Array) -> jax.Array:
    """A key for `jax.random` from two random 32-bit words. Use it in `compiled` code, which has 64-bit integers."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_SPLITMIX)
