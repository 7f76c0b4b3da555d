"""A whole study file."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from ..errors import listing, suggestion
from .analysis import Analysis
from .expansion import expanded
from .keys.summaries import ContrastKeys
from .section import Level, Name, Sql
from .sections.data import Data
from .sections.design import Design
from .sections.expectations import Expectations
from .sections.impute import ImputeKeys
from .sections.presentation import PresentationKeys
from .sections.sampler import Sampler
from .sections.schedule import Schedule


class Study(ImputeKeys, ContrastKeys, PresentationKeys):
    """A whole study file, which names the data, the design and the analyses."""

    name: Name
    parameters: dict[str, str] = {}  # this period's values, which `study.parameters` has put in their places
    data: Data
    derive: dict[str, Sql] = {}
    design: Design = Design()
    sampler: Sampler = Sampler()
    level: Level = 0.95
    analyses: list[Analysis] = Field(min_length=1)
    schedule: Schedule | None = None
    expect: Expectations = Expectations()

    @field_validator("analyses")
    @classmethod
    def _expanded(cls, analyses: list[Analysis]) -> list[Analysis]:
        return expanded(analyses)

    @model_validator(mode="after")
    def _known_choices(self) -> Self:
        names = [*dict.fromkeys(analysis.written_as for analysis in self.analyses), "contrasts"]
        for key, entries in {"tables": self.report.tables, "figures": self.report.figures}.items():
            for name in (name for entry in entries or () for name in entry.analyses if name not in names):
                hint = suggestion(name, names) or f" The analyses are {listing(names[:-1], 12)}."
                raise ValueError(f"report.{key}: there is no analysis '{name}'.{hint}")
        return self

    @model_validator(mode="after")
    def _distinct_analyses(self) -> Self:
        # Analysis names become file names, and some file systems ignore case.
        names = [analysis.name.casefold() for analysis in self.analyses]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two analyses are named '{name}'. Give each its own name.")
        return self
