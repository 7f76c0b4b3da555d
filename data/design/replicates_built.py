"""Replicate weights built from strata and PSUs. Each method gives a factor for every PSU and replicate."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import circulant, hadamard, helmert

from ...errors import InputError
from ...study import Replicates
from .replicates import ReplicateWeights
from .strata import Strata, stages_df

# Past either size the jackknife is not written out: fits linearise, and a bootstrap is published in its place.
MOST_JACKKNIFE_REPLICATES = 1_000
MOST_JACKKNIFE_CELLS = 100_000_000
MOST_FACTORS = 250_000_000
DEFAULT_COUNTS = {"bootstrap": 500, "half-sample": 100}
STAND_IN_COUNT = 100
DEFAULT_RHO = 0.5
_MOST_EXACT_BREWER = 1_000  # units in a stratum; with more, the plain correction is as good


def build_replicates(stages: Sequence[Strata], weight: np.ndarray, settings: Replicates) -> ReplicateWeights:
    method = settings.method
    if method == "sdr" or settings.scale is not None or settings.rscales is not None:
        given = "rscales" if settings.scale is None else "scale"
        key = "method: sdr" if method == "sdr" else given
        raise InputError(
            f"design.replicates: `{key}` describes published replicate weights. "
            'Name them with `columns`, such as columns: "PWGTP[0-9]+".'
        )
    count, exact = settings.count, True
    contrasts = [_contrast_counts(strata) for strata in stages]
    jackknifed = [(own > 0)[strata.stratum] for strata, own in zip(stages, contrasts, strict=True)]
    if method == "jackknife":
        if count is not None:
            raise InputError("design.replicates: the jackknife has one replicate for each PSU. Remove `count`.")
        count = sum(int(own.sum()) for own in jackknifed)
        if count > MOST_JACKKNIFE_REPLICATES or count * len(weight) > MOST_JACKKNIFE_CELLS:
            method, count, exact = "bootstrap", STAND_IN_COUNT, False
    if method == "jackknife":
        each = [(np.maximum(s.sizes - 1, 1) / s.sizes)[s.stratum] * s.share * _inflation(s, stages) for s in stages]
        rscales = np.concatenate([own[chosen] for own, chosen in zip(each, jackknifed, strict=True)])
        shifts, scale = partial(_jackknife, stages), 1.0
    elif method in ("brr", "fay"):
        rho = 0.0 if method == "brr" else DEFAULT_RHO if settings.rho is None else settings.rho
        count = _balanced_count(sum(int(own.sum()) for own in contrasts), count)
        shifts, scale, rscales = partial(_balanced, stages, count, rho), 1 / (count * (1 - rho) ** 2), np.ones(count)
    else:
        count = count or DEFAULT_COUNTS[method]
        shifts = partial(_resampled, stages, count, method == "half-sample", settings.seed)
        scale, rscales = 1 / (count - 1), np.ones(count)
    last = stages[-1]
    if exact and len(rscales) * len(last.stratum) > MOST_FACTORS:
        raise InputError(
            f"design.replicates: {len(rscales):,} {method} replicates of {len(last.stratum):,} PSUs are too many to "
            "hold. Remove `replicates`: the default linearises, which is exact and takes no memory."
        )
    random = method in DEFAULT_COUNTS
    df = stages_df(stages, np.flatnonzero(weight))
    return ReplicateWeights(
        method=method,
        weight=weight,
        unit=np.maximum(last.psu, 0),
        make_changes=partial(_changes, stages, shifts),
        scale=scale * stages[0].inflation(),
        rscales=rscales,
        mse=not random if settings.center is None else settings.center == "full",
        df=min(df, len(rscales) - 1) if random else df,
        reproduces_se=exact,
    )


def _changes(stages: Sequence[Strata], shifts: Callable[[], Iterator[np.ndarray]]) -> np.ndarray:
    """Add up the shifts of every stage for each unit of the last stage. The stages' shifts are uncorrelated."""
    *earlier, changes = shifts()
    placed = stages[-1].psu >= 0
    for strata, own in zip(stages, earlier, strict=False):
        outer = np.empty(len(changes), dtype=np.intp)
        outer[stages[-1].psu[placed]] = strata.psu[placed]
        changes += own[outer]
    return np.round(changes, 14, out=changes)


def _inflation(strata: Strata, stages: Sequence[Strata]) -> float:
    """Return a stage's inflation for lonely strata, relative to the first stage's, which is already in the scale."""
    return strata.inflation() / stages[0].inflation()


def _contrast_counts(strata: Strata) -> np.ndarray:
    """How many independent contrasts each stratum adds to the variance."""
    lone = int(strata.lonely_rule == "adjust")
    return np.where(strata.sizes > 1, strata.sizes - 1, lone) * strata.varies


def _varying(strata: Strata) -> Iterator[tuple[slice, int]]:
    """Yield the units of each stratum that adds variance, and their number."""
    ends = np.cumsum(strata.sizes)
    for h in np.flatnonzero(_contrast_counts(strata)):
        size = int(strata.sizes[h])
        yield slice(ends[h] - size, ends[h]), size


def _against_all(strata: Strata, psu: slice) -> np.ndarray:
    """The contrast of a lonely PSU with the mean of all PSUs, as a column."""
    contrast = np.full((len(strata.stratum), 1), 1 / len(strata.stratum))
    contrast[psu] -= 1
    return contrast


def _corrected(shifts: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Apply the finite population correction to a stratum's shifts, which sum to zero over its units."""
    if np.ptp(share) == 0 or len(share) > _MOST_EXACT_BREWER:
        scaled = shifts * np.sqrt(share)[:, None]
        return scaled - scaled.mean(axis=0) if np.ptp(share) else scaled
    centring = np.eye(len(share)) - 1 / len(share)
    spectrum, axes = np.linalg.eigh(centring * share @ centring)
    return (axes * np.sqrt(np.maximum(spectrum, 0))) @ (axes.T @ shifts)


def _jackknife(stages: Sequence[Strata]) -> Iterator[np.ndarray]:
    count, used = sum(size for strata in stages for _, size in _varying(strata)), 0
    for strata in stages:
        shifts = np.zeros((len(strata.stratum), count))
        for units, size in _varying(strata):
            if size == 1:
                shifts[:, used : used + 1] = _against_all(strata, units)
            else:
                shifts[units, used : used + size] = (1 - np.eye(size)) * size / (size - 1) - 1
            used += size
        yield shifts


def _balanced(stages: Sequence[Strata], count: int, rho: float) -> Iterator[np.ndarray]:
    """BRR and Fay. A stratum of n PSUs takes n - 1 columns of signs, one for each Helmert contrast.

    With two PSUs that is the usual half-sample; with more, the variance of a total is still the linearised one.
    """
    signs, used = _hadamard(count), 1
    assert signs is not None
    for strata in stages:
        shifts, share = np.zeros((len(strata.stratum), count)), strata.share * _inflation(strata, stages)
        for units, size in _varying(strata):
            if size == 1:
                shifts += np.sqrt(share[units]) * _against_all(strata, units) * signs[:, used]
            else:
                own = np.sqrt(size / (size - 1)) * helmert(size).T @ signs[:, used : used + size - 1].T
                shifts[units] += _corrected(own, share[units])
            used += max(size - 1, 1)
        yield (1 - rho) * shifts


def _balanced_count(contrasts: int, wanted: int | None) -> int:
    if contrasts >= 4096:
        raise InputError("design.replicates: this design has too many PSUs for BRR or Fay. Remove `replicates`.")
    count = max(contrasts + 1, wanted or 0, 4)
    while _hadamard(count) is None:
        count += 1
    if wanted not in (None, count):
        raise InputError(
            f"design.replicates.count: {wanted} replicates cannot be balanced for this design. "
            f"Use {count}, or remove `count`."
        )
    return count


def _hadamard(order: int) -> np.ndarray | None:
    """A Hadamard matrix whose first column is all ones, by Sylvester's or Paley's construction; None if neither."""
    if order & (order - 1) == 0:
        return hadamard(order)
    if order % 4:
        return None
    prime = order - 1
    if all(prime % divisor for divisor in range(2, int(prime**0.5) + 1)):
        residues = np.full(prime, -1)
        residues[np.arange(1, prime) ** 2 % prime] = 1
        return np.block([[np.ones((1, order))], [np.ones((prime, 1)), circulant(residues)]])
    half = _hadamard(order // 2)
    return None if half is None else np.kron(hadamard(2), half)


def _resampled(stages: Sequence[Strata], count: int, half: bool, seed: int) -> Iterator[np.ndarray]:
    """The Rao-Wu bootstrap, or the half-samples of Williams and Savitsky (2019), algorithm 1.

    Doubling half of an odd number of PSUs would be biased, so halves are rescaled as in Preston (2009), which for
    an even number and no fpc is plain doubling.
    """
    rng = np.random.default_rng(seed)
    for strata in stages:
        shifts, share = np.zeros((len(strata.stratum), count)), strata.share * _inflation(strata, stages)
        for units, size in _varying(strata):
            if size == 1:
                shifts += np.sqrt(share[units]) * _against_all(strata, units) * rng.choice([-1, 1], count)
                continue
            if half:
                taken = size // 2
                chosen = rng.permuted(np.tile(np.arange(size)[:, None] < taken, count), axis=0)
                own = np.sqrt(taken / (size - taken)) * (chosen * size / taken - 1)
            else:
                own = rng.multinomial(size - 1, np.full(size, 1 / size), count).T * size / (size - 1) - 1
            shifts[units] += _corrected(own, share[units])
        yield shifts
