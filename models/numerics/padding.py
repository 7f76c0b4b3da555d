"""Pad rows to a few sizes with zero weights, so that data of similar size share compiled code."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .compilation import Array


def padded_size(rows: int) -> int:
    """Round a count up to one of a few sizes, so that similar data share compiled code.

    The steps are coarse where the sampler's own work outweighs the rows', and waste at most 1/8 above that.
    """
    if rows <= 1024:
        return next(size for size in (32, 256, 512, 1024) if rows <= size)
    step = max(512, 1 << ((rows - 1).bit_length() - 4))
    return -(-rows // step) * step


def shared_sizes(rows: Sequence[int], most: int = 2) -> list[int]:
    """Padded sizes for the subgroups of one analysis: at most `most` distinct ones, wasting as little as may be."""
    sizes = [padded_size(count) for count in rows]
    while len(ladder := sorted(set(sizes))) > most:
        low, high = min(pairwise(ladder), key=lambda step: sizes.count(step[0]) * (step[1] - step[0]))
        sizes = [high if size == low else size for size in sizes]
    return sizes


def pad(values: Array, size: int, *, zeros: bool = False) -> np.ndarray:
    """Lengthen the last axis: with zeros for weights, else by repeating the last row, which keeps densities finite."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.ascontiguousarray(np.pad(values, widths) if zeros else np.pad(values, widths, mode="edge"))
