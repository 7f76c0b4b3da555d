"""The key that gives an analysis a weight of its own."""

from ..section import Section


class WeightKeys(Section):
    """The key that gives an analysis a weight of its own, such as that of a subsample."""

    weight: str | None = None  # in place of design.weight; strata and PSUs stay the study's
