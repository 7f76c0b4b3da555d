"""The errors that users see, and the wording that they share."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from .redaction import redacted


class InputError(ValueError):
    """Bad input. The message names the file, key or column, and the remedy; commands exit with 2."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class FitError(RuntimeError):
    """A fit could not finish, or failed its diagnostics. Commands exit with 1.

    When `svybayes.fit` raises it, the attribute `fit` holds the failed fit, if that has draws.
    """

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(redacted(message))
        self.fit = fit


class SurveyWarning(UserWarning):
    """A doubt about a result of `svybayes.fit`. A run publishes the same text in its manifest and report."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or nothing when none is near."""
    by_folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def label(value: object) -> str:
    """Return a level, stratum or key as text.

    A whole number is written as `2`, even if it comes from a float column.
    """
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def fit_place(analysis: str, subgroup: str | None) -> str:
    """Return the words by which an error names a fit."""
    return f"analysis '{analysis}'" + (f", subgroup {subgroup}" if subgroup else "")
