"""Move imputed values by a stated amount, to ask what follows if they are not missing at random."""

import numpy as np

from .variables import Variable


def shifted_numbers(variable: Variable, codes: np.ndarray, shift: float, rng: np.random.Generator) -> np.ndarray:
    """Add `shift`, and go to one of the two possible values around the sum, with chances that keep its mean."""
    known = variable.possible
    if len(known) < 2:
        return codes
    numbers, wanted = variable.numbers[known], variable.numbers[codes] + shift
    upper = np.clip(np.searchsorted(numbers, wanted), 1, len(known) - 1)
    low, high = numbers[upper - 1], numbers[upper]
    return known[upper - (wanted - low <= (high - low) * rng.random(codes.shape))]


def shifted_categories(variable: Variable, margins: np.ndarray, shift: float) -> np.ndarray:
    """Add `shift` to the log odds of being above each cut. `margins` are a chain's, with the cuts next to last."""
    return variable.possible[(margins + shift > 0).sum(axis=-2)]
