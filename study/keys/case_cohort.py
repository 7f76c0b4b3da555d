"""Keys of `method: case-cohort`."""

from typing import Literal

from ..section import Names, Section


class CaseCohortKeys(Section):
    """The keys of `method: case-cohort`."""

    expensive: Names = []
    auxiliary: Names = []
    covariate_model: Literal["bootstrap", "normal"] | None = None
    composition: Names = []
