"""Keys that take a prior from an earlier run, and that check a model's priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from ..section import Names, Section, as_list


@dataclass(frozen=True)
class Earlier:
    """An analysis of an earlier run that has been read.

    Its digest stands for it in comparisons, and its name in records.
    """

    name: str  # the path as the study gives it, or what Python passed
    source: Mapping[str, Any]  # its `study`, `run_id` and `analysis`
    sha256: str
    content: Any = field(repr=False, compare=False)  # a `models.regression.priors.earlier.EarlierModel`


def _run(value: Any) -> Any:
    if isinstance(value, str | Earlier) or hasattr(value, "_published"):
        return value
    if hasattr(value, "__fspath__"):
        return str(value)
    raise ValueError("this should be the folder of a published run or, in Python, a fit or a loaded run.")


def _recorded(value: Any) -> str:
    return value.name if isinstance(value, Earlier) else value if isinstance(value, str) else type(value).__name__


class Borrow(Section):
    """Use the posterior of an earlier run as the prior. It may be written as that run's folder alone."""

    run: Annotated[Any, AfterValidator(_run), PlainSerializer(_recorded)]
    analysis: str | None = None  # may be left out where the run has one model
    weight: float = Field(default=1.0, gt=0, le=1)
    parameters: Names = []  # all that the models share, if left out

    @model_validator(mode="before")
    @classmethod
    def _bare_run(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | Borrow) else {"run": value}


class BorrowKeys(Section):
    """The key that takes a prior from an earlier run."""

    borrow: Borrow | None = None


def _widths(value: Any) -> Any:
    word = str(value).strip().lower()
    if word in ("true", "yes"):
        return [0.5, 2.0]
    return [] if word in ("false", "no") else as_list(value)


def _not_only_one(widths: list[float]) -> list[float]:
    if set(widths) == {1.0}:
        raise ValueError("a width of 1 is the fit itself. Write true, or widths such as [0.5, 2].")
    return widths


_Width = Annotated[float, Field(ge=0.01, le=100)]


class PriorCheckKeys(Section):
    """The keys that ask for checks of a model's priors."""

    prior_predictive: bool = False
    # What the priors' widths are multiplied by.
    prior_sensitivity: Annotated[
        list[_Width], BeforeValidator(_widths), Field(max_length=8), AfterValidator(_not_only_one)
    ] = []
