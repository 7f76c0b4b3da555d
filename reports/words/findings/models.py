"""Findings about formulas, families and the methods that fit them."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {}
