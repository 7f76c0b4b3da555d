"""Facts about a table's columns that its assembly knows and that planning needs. They travel in the frame's `attrs`."""

from dataclasses import asdict, dataclass, field

import pandas as pd

_KEY = "svybayes_origin"


@dataclass(frozen=True)
class Origin:
    codes: list[str] = field(default_factory=list)  # columns that are text only to keep their spelling
    averaged: list[str] = field(default_factory=list)  # weights that stand for the mean population of several cycles
    cycle: str = ""  # the column of those cycles
    shares: dict[str, float] = field(default_factory=dict)  # each cycle's part in that mean
    of_cycles: list[str] = field(default_factory=list)  # derived columns that depend on the cycle
    groups: list[str] = field(default_factory=list)  # derived columns that are meant to be groups of equal weight

    def attach(self, frame: pd.DataFrame) -> None:
        if self != Origin():
            frame.attrs[_KEY] = asdict(self)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Origin":
        return cls(**frame.attrs.get(_KEY, {}))
