"""Keys of `method: betel` and `method: etbb`."""

from typing import Annotated, Any

from ..section import Formula, Level, Names, Section, Text


class MomentKeys(Section):
    """The keys that state the moment conditions of `method: betel` and `method: etbb`."""

    moments: Any = None  # "module:name" in a study file, or the function itself in Python
    quantile: Level | None = None
    propensity: Formula | None = None
    outcome: Formula | None = None


class BootstrapKeys(Section):
    """The key that only `method: etbb` takes."""

    functionals: Annotated[Names, Text.FORMULA] = []
