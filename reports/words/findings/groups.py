"""Findings about group effects and small areas."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {}
