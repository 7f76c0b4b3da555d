"""An entry of `analyses`, which has the keys common to all methods and the keys of each method and family."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from .keys.areas import AreaKeys
from .keys.associations import AssociationKeys
from .keys.case_cohort import CaseCohortKeys
from .keys.describe import DescribeKeys
from .keys.exclusions import ExclusionKeys
from .keys.families import BinomialKeys, MeasurementKeys, PoissonLognormalKeys
from .keys.fully_bayes import FullyBayesKeys
from .keys.moments import BootstrapKeys, MomentKeys
from .keys.multilevel import MultilevelKeys
from .keys.priors import BorrowKeys, PriorCheckKeys
from .keys.regression import OffsetKeys, OwnModelKeys
from .keys.summaries import AnswerKeys
from .keys.weights import WeightKeys
from .section import Formula, Name, Names, Section, Sql, Word

Method = Literal[
    "pseudo-posterior", "unweighted", "fully-bayes", "betel", "etbb", "case-cohort", "fay-herriot", "describe"
]


class CommonKeys(Section):
    """The keys that every analysis takes, whatever its method."""

    name: Name
    formula: Formula = Field(default="", max_length=10_000)
    family: Word = "gaussian"
    link: Word | None = None
    domain: Sql | None = None
    by: Names = []
    method: Method = "pseudo-posterior"
    priors: dict[str, str] = {}
    adjust: Literal["sandwich", "algorithm-1", "none"] = "sandwich"
    small_sample: Literal["auto", "t", "leverage", "none"] = "auto"
    store_draws: bool = True


class Analysis(
    AnswerKeys,
    AreaKeys,
    AssociationKeys,
    BinomialKeys,
    BootstrapKeys,
    BorrowKeys,
    CaseCohortKeys,
    DescribeKeys,
    ExclusionKeys,
    FullyBayesKeys,
    MeasurementKeys,
    MomentKeys,
    MultilevelKeys,
    OffsetKeys,
    OwnModelKeys,
    PoissonLognormalKeys,
    PriorCheckKeys,
    WeightKeys,
    CommonKeys,  # pydantic lists the keys of the last base class first
):
    """One model or description. With `by`, it is repeated for each subgroup."""

    @model_validator(mode="before")
    @classmethod
    def _describing(cls, value: Any) -> Any:
        """An analysis that has `describe` and no `method` gets `method: describe`."""
        keys = {str(key).strip().lower(): item for key, item in value.items()} if isinstance(value, Mapping) else {}
        return {**value, "method": "describe"} if keys.get("describe") and "method" not in keys else value

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        if bool(self.formula.strip()) == bool(self.describe):
            raise ValueError(
                "give `formula` or `describe`, not both: make them two analyses."
                if self.describe
                else "an analysis needs a `formula`, such as y ~ x, or `describe`, such as [mean(y)]."
            )
        if self.layout and self.is_book:
            raise ValueError("a book has a layout of its own. Remove `layout`, and entries such as mean_sd(x).")
        return self

    @property
    def is_book(self) -> bool:
        """Whether the analysis is an indicator book, which is a table of many cells with a page of its own."""
        return bool(self.breakdowns or self.change or self.map)

    @property
    def written_as(self) -> str:
        """The name that the study file gives to this analysis, or to the analysis that was expanded into it."""
        return self.part_of.analysis if self.part_of else self.name

    def sets(self, key: str) -> bool:
        """Whether a key differs from its default."""
        return getattr(self, key) != Analysis.model_fields[key].default
