"""Keys of `method: betel` and `method: etbb`."""

from typing import Any

from ..section import Level, Names, Section


class MomentKeys(Section):
    """The keys that state the moment conditions of `method: betel` and `method: etbb`."""

    moments: Any = None  # "module:name" in a study file, or the function itself in Python
    quantile: Level | None = None
    propensity: str | None = None
    outcome: str | None = None


class BootstrapKeys(Section):
    """The key that only `method: etbb` takes."""

    functionals: Names = []
