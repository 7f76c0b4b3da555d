"""Arithmetic on rows in groups. A grouping is each row's code, counted from 0."""

from typing import overload

import jax
import jax.numpy as jnp
import numpy as np

from .compilation import Array


def within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether every group of `inner` lies in one group of `outer`. Both are codes from 0 for the same rows."""
    return bool(np.array_equal(parents(inner, outer)[inner], outer))


def parents(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """For each group of `inner`, the group of `outer` that one of its rows is in."""
    found = np.zeros(inner.max() + 1, dtype=np.intp)
    found[inner] = outer
    return found


def shares(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each row's share of the weight of its group."""
    return weights / np.bincount(groups, weights)[groups]


def kish_sizes(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's effective sample size, if its members are independent."""
    return 1 / np.bincount(groups, shares(weights, groups) ** 2)


def cells(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the combinations of two groupings that occur."""
    return np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second, return_inverse=True)[1]


@overload
def total(values: np.ndarray, groups: Array, count: int) -> np.ndarray: ...
@overload
def total(values: Array, groups: Array, count: int) -> Array: ...
def total(values: Array, groups: Array, count: int) -> Array:
    """Sum the last axis by group. NumPy in, NumPy out."""
    if not isinstance(values, np.ndarray):
        return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), groups, count), 0, -1)
    flat = values.reshape(-1, values.shape[-1])
    return np.array([np.bincount(groups, line, count) for line in flat]).reshape(*values.shape[:-1], count)
