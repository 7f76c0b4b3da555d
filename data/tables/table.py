"""Rows with what is known about them: what a reader gives, and what the warehouse keeps."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd

from ...findings import Finding


@dataclass(frozen=True)
class Header:
    """A file's column names in order, and their labels."""

    names: list[str]
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class InputFile:
    """A file that a table was made from. Checksum and size are of the file as stored, before any unpacking."""

    name: str
    sha256: str
    bytes: int
    rows: int


@dataclass(frozen=True)
class Table:
    """A data frame with its labels, findings and input files.

    Its columns are float64, where NaN is missing, int64, str, bool or boolean.
    """

    frame: pd.DataFrame
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # column -> printed level -> text
    findings: tuple[Finding, ...] = ()
    inputs: tuple[InputFile, ...] = ()


def series(frame: pd.DataFrame, name: str) -> pd.Series:
    """`frame[name]`, for a frame whose column names are distinct."""
    return cast(pd.Series, frame[name])


def rows_text(count: int | np.integer) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
