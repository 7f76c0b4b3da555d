"""Keys of regressions."""

from typing import Any

from ..section import Section


class OffsetKeys(Section):
    """The key that gives a regression an offset."""

    offset: str | None = None


class OwnModelKeys(Section):
    """The key that names a model of your own."""

    model: Any = None  # "module:name" in a study file, or the object itself in Python
