"""What the population's counts say beside the sample: whether they count units, and which areas are wholly observed."""

import numpy as np

from ...errors import InputError, listing
from ...findings import Finding, warning
from .direct import Microdata
from .population import Population

_ALIKE = 3.0  # a factor within which an area's weights may add up to its population
_MANY = 0.25  # of the sampled areas, which are not all mistyped
_LARGER_UNITS = (1e3, 1e6)


def counted_units(
    population: Population, sample: Microdata, column: str | None
) -> tuple[np.ndarray | None, tuple[Finding, ...]]:
    """The areas' populations, or None if they are unknown or only relative; and a warning where that is a guess.

    A count below its area's rows is wrong, unless all are in another unit. Shares show that by their sum, and thousands
    by the weights.
    """
    if (sizes := population.sizes) is None:
        return None, ()
    rows = np.bincount(sample.area, minlength=len(sizes))
    weights = np.bincount(sample.area, sample.weights / (1 if sample.trials is None else sample.trials), len(sizes))
    short, per_count = sizes < rows * (1 - 1e-9), weights / sizes
    unit = float(np.median(per_count[rows > 0]))
    scaled = _alike(per_count[short], unit)
    if scaled and any(_alike(unit, larger) for larger in _LARGER_UNITS):
        return None, ()
    if not short.any():
        return sizes, ()
    if (sizes < 1).all() or (abs(sizes.sum() - 100) < 1 and short.sum() > (rows > 0).sum() / 2):
        return None, ()
    labels = np.array(population.labels, dtype=object)[short]
    # Weights that are missing, or were scaled to the sample, say nothing of the population.
    expanding = weights.sum() > _ALIKE * rows.sum()
    many = short.sum() > max(_MANY * (rows > 0).sum(), 1) and not (expanding and _alike(unit, 1))
    if many or (scaled and (unit > _ALIKE if expanding else bool((sizes[short] % 1).all()))):
        return None, (warning("counts-taken-as-relative", labels),)
    found = (
        f"'{name}' ({size:.10g} for {own:,})" for name, size, own in zip(labels, sizes[short], rows[short], strict=True)
    )
    where = "areas.population has fewer rows" if column is None else f"areas.count: '{column}' counts fewer units"
    raise InputError(
        f"{where} than were sampled in {listing(found)}. Correct the population table, and check that the data name "
        "their areas rightly and describe the same units. If it counts thousands, multiply it by 1,000."
    )


def _alike(values: np.ndarray | float, other: float) -> bool:
    return bool(np.all((values > other / _ALIKE) & (values < other * _ALIKE)))


def wholly_observed(sample: Microdata, counted: np.ndarray | None, count: int) -> np.ndarray:
    """Mark the areas whose units are all in the sample.

    The counts decide where there are any, since rows that were taken with certainty may have left units unseen.
    """
    rows, variance = np.bincount(sample.area, minlength=count), sample.variance
    if counted is None:
        return (rows > 0) & (np.bincount(sample.area, variance.share[variance.unit], count) == 0)
    trials = np.bincount(sample.area, sample.trials, count)
    return np.isclose(counted, rows, rtol=1e-9) | np.isclose(counted, trials, rtol=1e-9)
