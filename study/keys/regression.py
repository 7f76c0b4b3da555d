"""Keys of regressions."""

from typing import Any

from ..section import Formula, Section


class OffsetKeys(Section):
    """The key that gives a regression an offset."""

    offset: Formula | None = None


class OwnModelKeys(Section):
    """The key that names a model of your own."""

    model: Any = None  # "module:name" in a study file, or the object itself in Python
