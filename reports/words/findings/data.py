"""Findings about files, tables, weights and designs."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {}
