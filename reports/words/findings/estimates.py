"""Findings about estimates, their adjustment, contrasts, tests and imputations."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {}
