"""Findings about the sampler."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {}
