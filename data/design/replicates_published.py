"""Replicate weights that come as columns of the file."""

import math
import re
import time
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import regex

from ...errors import InputError, listing
from ...findings import Finding, warning
from ...study import Replicates
from .replicates import ReplicateWeights, rank_df

_MOST_SECONDS = 2
_MOST_REPEATS = 1_000
_BLOCK = 3_000  # rows


def replicate_columns(columns: Iterable[object], settings: Replicates, weight: str | None) -> list[str]:
    """The columns that match the pattern in full, in any letter case, in the order of their numbers.

    Replicates are numbered and share a stem. That leaves out the full weight and flags such as `WGTPFLAG`.
    """
    numbered = {
        name: parts
        for name in columns
        if isinstance(name, str) and name != weight and (parts := re.fullmatch(r"(.*\D|)(\d+)(\D*)", name))
    }
    texts = [text for name, parts in numbered.items() for text in (name, parts[1])]
    matched = _matches(settings.columns or "", texts).reshape(-1, 2).sum(axis=1)
    by_stem: dict[str, list[tuple[int, str]]] = {}
    for name, parts in compress(numbered.items(), matched):
        by_stem.setdefault(f"{parts[1]}#{parts[3]}".casefold(), []).append((int(parts[2]), name))
    families = [sorted(family) for family in by_stem.values() if len(family) > 1]
    if len(families) != 1:
        found = f"several sets of columns ({listing(f[0][1] for f in families)})" if families else "no numbered columns"
        raise InputError(
            f"design.replicates.columns: '{settings.columns}' matches {found}. "
            'Give a pattern for the whole name of one set of replicate weights, such as "PWGTP[0-9]+".'
        )
    # Some files, such as the CPS supplement's, repeat the full weight as replicate 0.
    family = [(number, name) for number, name in families[0] if number > 0 or len(families[0]) == settings.count]
    names = [name for _, name in family]
    if settings.count is not None and len(names) != settings.count:
        raise InputError(
            f"design.replicates: expected {settings.count} replicate weights, but '{settings.columns}' matches "
            f"{len(names)} ({names[0]} to {names[-1]}). The variance needs all of them: check the file and the "
            "pattern, or set `count` if this release has another number."
        )
    return names


def _matches(pattern: str, texts: list[str]) -> np.ndarray:
    """Say which texts match the pattern.

    The `regex` package is used because it takes a time limit, whereas a study's pattern could keep `re` backtracking
    for ever.
    """
    deadline = time.monotonic() + _MOST_SECONDS
    try:
        if math.prod(max(int(size), 1) for size in re.findall(r"\{\s*(\d+)", pattern)) > _MOST_REPEATS:
            raise regex.error(f"its counted repeats multiply to over {_MOST_REPEATS:,}")
        compiled = regex.compile(pattern, regex.IGNORECASE)
        found = [compiled.fullmatch(text, timeout=max(deadline - time.monotonic(), 1e-3)) for text in texts]
    except (regex.error, RecursionError) as error:
        raise InputError(f"design.replicates.columns: '{pattern}' is no regular expression: {error}.") from None
    except TimeoutError:
        raise InputError(
            f"design.replicates.columns: matching '{pattern}' takes over {_MOST_SECONDS} seconds. Write it without "
            'nested repeats, as in "PWGTP[0-9]+".'
        ) from None
    return np.array([match is not None for match in found], dtype=bool)


def published_replicates(
    columns: Sequence[np.ndarray], names: list[str], weight: np.ndarray, settings: Replicates
) -> tuple[ReplicateWeights, list[Finding]]:
    """Check the columns of published weights against the full weight and the method. Also returns warnings."""
    totals, squares = _totals_and_squares(columns, weight)
    make_changes = partial(_changes, columns, weight)

    def weights_of(rows: np.ndarray) -> np.ndarray:
        return np.stack([column[rows] for column in columns], axis=1)

    if not np.isfinite(totals).all():
        row, column = np.argwhere(~np.isfinite(make_changes()))[0]
        raise InputError(
            f"design.replicates: '{names[column]}' is missing on rows that have a weight, the first being row "
            f"{row + 1}. Every weighted row needs all its replicate weights: check that the files join on the key."
        )
    level = float(np.mean(totals) / weight.sum())
    if not 0.8 < level < 1.25:
        raise InputError(
            f"design.replicates: the replicate weights total {level:.3g} times the full weight, so they are not "
            "replicates of it. Check that `weight` and `columns` belong together and share their units; if the "
            "columns are multipliers, multiply them by the weight in `derive`."
        )
    count = len(names)
    rscales = np.array(settings.rscales or [1.0])
    if len(rscales) not in (1, count):
        raise InputError(
            f"design.replicates.rscales: there are {len(rscales)} for {count} replicates. Give one for each, in the "
            f"order {names[0]} to {names[-1]}."
        )
    rscales = np.broadcast_to(rscales, count).copy()
    # A stratified jackknife's factors (n - 1) / n are its rscales, as in R, so it has no scale besides.
    stratified = settings.method == "jackknife" and settings.rscales is not None
    scale = settings.scale or (1.0 if stratified else _scale(settings, count))
    resampled = settings.method in ("bootstrap", "half-sample")
    replicates = ReplicateWeights(
        method=settings.method,
        weight=weight,
        unit=np.arange(len(weight)),
        make_changes=make_changes,
        scale=scale,
        rscales=rscales,
        mse=not resampled if settings.center is None else settings.center == "full",
        df=rank_df(weights_of, count, np.flatnonzero(weight)),
        published=True,
        columns=columns,
    )
    # Under every method, a row's scaled squared shifts sum to about 1: the variance that it adds on its own.
    own = scale * float(squares @ rscales / np.abs(weight).sum())
    if 0.6 < own < 1.7:
        return replicates, []
    seen = {"scale": scale, "suggested": scale / max(own, 1e-300), "factor": own**0.5}
    return replicates, [warning("replicate-spread", method=settings.method, **seen)]


def _totals_and_squares(columns: Sequence[np.ndarray], weight: np.ndarray) -> np.ndarray:
    """Each replicate's total weight, and its weighted sum of squared changes, without a copy of the weights."""
    totals, squares = sums = np.zeros((2, len(columns)))
    for start in range(0, len(weight), _BLOCK * 8):
        rows: Any = slice(start, start + _BLOCK * 8)
        rows = rows if weight[rows].all() else start + np.flatnonzero(weight[rows])
        own, scratch = weight[rows], np.empty(len(weight[rows]))
        scale = np.abs(own) ** -0.5
        for number, column in enumerate(columns):
            np.subtract(column[rows], own, out=scratch)
            totals[number] += scratch.sum()
            scratch *= scale
            squares[number] += np.einsum("i,i", scratch, scratch)  # BLAS would wake its threads for each
    totals += weight.sum()
    return sums


def _changes(columns: Sequence[np.ndarray], weight: np.ndarray) -> np.ndarray:
    """Return each replicate's weight factor minus 1.

    Rows are taken in blocks that fit the processor's cache, which makes the transposition quick.
    """
    changes, scratch = np.empty((len(weight), len(columns))), np.empty((len(columns), _BLOCK))
    with np.errstate(all="ignore"):
        for start in range(0, len(weight), _BLOCK):
            own = weight[rows := slice(start, start + _BLOCK)]
            block = scratch[:, : len(own)]
            for line, column in zip(block, columns, strict=True):
                np.divide(column[rows], own, out=line)
            block[:, own == 0] = 0
            np.subtract(block.T, 1, out=changes[rows])
    return changes


def _scale(settings: Replicates, count: int) -> float:
    if settings.method == "fay":
        if settings.rho is None:
            raise InputError(
                "design.replicates: published Fay replicates need `rho`, the Fay coefficient in the survey's "
                "documentation (often 0.5 or 0.3)."
            )
        return 1 / (count * (1 - settings.rho) ** 2)
    scales = {"jackknife": (count - 1) / count, "brr": 1 / count, "sdr": 4 / count}
    return scales.get(settings.method, 1 / (count - 1))
