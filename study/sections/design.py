"""The `design` section: weights, stages of sampling, weighting steps and replicates."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from ..section import Section, array_as_list
from .steps import Calibration, OtherSurvey, Reference, Step, one_or_many

ReplicateMethod = Literal["jackknife", "brr", "fay", "bootstrap", "half-sample", "sdr"]
LonelyRule = Literal["fail", "adjust", "average", "certainty"]
MOST_STAGES = 6
MOST_STEPS = 20


def _one_or_more(value: Any) -> Any:
    """Read a list of one column as that column, and an empty list as no column."""
    if not isinstance(value, list | tuple):
        return value
    return value[0] if len(value) == 1 else list(value) or None


# A column, or one for each stage, outermost first.
_Stages = Annotated[
    Annotated[
        Annotated[str | None, Tag("<one>")] | Annotated[list[str | None], Field(max_length=MOST_STAGES), Tag("<many>")],
        Discriminator(one_or_many),
    ],
    BeforeValidator(_one_or_more),
]


class Replicates(Section):
    """Replicate weights.

    With `columns` they are read from the data, and otherwise they are built from strata and PSUs.
    """

    method: ReplicateMethod = "jackknife"
    columns: str | None = Field(default=None, max_length=200)
    count: int | None = Field(default=None, ge=2, le=10_000)
    rho: float | None = Field(default=None, ge=0, lt=1)
    scale: float | None = Field(default=None, gt=0)
    # Each replicate's own multiple of `scale`, in the order of their numbers; or one for all.
    rscales: Annotated[list[Annotated[float, Field(ge=0)]], BeforeValidator(array_as_list)] | None = None
    center: Literal["full", "mean"] | None = None
    seed: int = Field(default=1, ge=0)


class Design(Section):
    """How the sample was drawn and weighted, as in R's `svydesign`.

    PSUs are nested in strata, and without `psu` each row is its own PSU. For a sample of several stages, `strata`,
    `psu` and `fpc` may each list a column for every stage, outermost first.
    """

    weight: str | None = None
    strata: _Stages = None
    psu: _Stages = None
    fpc: _Stages = None
    pps: Literal["brewer"] | None = None
    lonely_psu: LonelyRule = "fail"
    df: int | None = Field(default=None, ge=1)
    steps: list[Step] = Field(default=[], max_length=MOST_STEPS)
    calibrate: Calibration | None = None  # a last step
    replicates: Replicates = Replicates()

    def stages(self, key: str) -> list[str | None]:
        """The columns of `strata`, `psu` or `fpc` for every stage, with None where a stage has none."""
        given = {name: getattr(self, name) for name in ("strata", "psu", "fpc")}
        lists = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
        return lists[key] + [None] * (max(map(len, lists.values())) - len(lists[key]))

    def placed_steps(self) -> dict[str, Step]:
        """Return the weighting steps in order, each under the name by which messages refer to it."""
        steps = {f"design.steps[{number}].{step.kind}": step for number, step in enumerate(self.steps)}
        return steps | ({"design.calibrate": Step(calibrate=self.calibrate)} if self.calibrate else {})

    def named_columns(self) -> list[tuple[str, str]]:
        """The columns of the weight and of the stages, each with its key."""
        named = [
            ("weight", self.weight),
            *((key, name) for key in ("strata", "psu", "fpc") for name in self.stages(key)),
        ]
        return [(key, name) for key, name in named if name is not None]


# A reference survey has a design of its own.
for _section in (OtherSurvey, Reference, Calibration, Step, Design):
    _section.model_rebuild()
