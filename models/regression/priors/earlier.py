"""What is kept of an earlier analysis to borrow from it: its posterior as a normal, and what its names meant."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from ....findings import Finding, warning
from ...contrasts.published import Published, covariance_root, together

_KINDS = ("coefficient", "auxiliary", "spline", "group-scale")
_SKEWED = 0.1  # how much longer one arm of an interval is than the other, as a share of the whole
_PROBED, _DISTINCT = 1000, 50


@dataclass(frozen=True)
class EarlierFit:
    levels: Mapping[str, str]
    names: list[str]  # of the parameters that have an estimate
    kinds: list[str]
    mean: np.ndarray
    root: np.ndarray  # (any, parameters) of the covariance
    df: float
    skewed: list[str]
    details: Mapping[str, Any]  # those that say what the parameters mean; runs of early releases have none
    event: str | None

    @classmethod
    def of(cls, fit: Published, findings: Sequence[Finding], widened: bool) -> "EarlierFit | None":
        """Summarise a published fit, or return None for a subgroup without a posterior."""
        table = fit.estimates
        rows = table.loc[table["kind"].isin(_KINDS) & table["se"].notna() & table["lower"].notna()]
        if not (names := list(rows["parameter"])):
            return None
        mean, lower, median, upper, df, level = (
            rows[name].to_numpy(dtype=float, na_value=np.nan)
            for name in ("mean", "lower", "median", "upper", "df", "level")
        )
        root, tail = covariance_root(together([(fit, name) for name in names])), (1 + level[0]) / 2
        # The published posterior is a t. The normal that stands in for it has the same interval.
        stretch = stdtrit(df.min(), tail) / ndtri(tail) if widened else 1.0
        skewed = np.abs(upper + lower - 2 * median) > _SKEWED * (upper - lower)
        return cls(
            dict(fit.levels),
            names,
            list(rows["kind"]),
            mean,
            root * stretch,
            float(df.min()),
            [name for name, own in zip(names, skewed, strict=True) if own],
            {key: fit.details[key] for key in ("model", "parameters", "sample") if key in fit.details},
            event_of(findings),
        )


@dataclass(frozen=True)
class EarlierModel:
    spec: Mapping[str, Any]  # its keys in its study
    fits: list[EarlierFit]
    doubts: tuple[Finding, ...] = ()
    redefined: tuple[str, ...] = ()  # variables that the two studies derive differently

    @property
    def digest(self) -> str:
        whole = [self.spec, [vars(fit) for fit in self.fits], [one.to_json() for one in self.doubts], self.redefined]
        text = json.dumps(whole, sort_keys=True, default=lambda own: own.tolist() if hasattr(own, "tolist") else None)
        return hashlib.sha256(text.encode()).hexdigest()


def event_of(findings: Sequence[Finding]) -> str | None:
    """The level of a text response that counts as 1."""
    codes = ("event-level", "event-is-second-level", "status-is-second-level")
    return next((one.values["level"] for one in findings if one.code in codes), None)


def sample_mark(response: np.ndarray, weights: np.ndarray) -> str:
    """A digest by which a later fit knows that it has the same rows.

    It ignores their order, unless they are so alike that another sample could hold the same ones by chance.
    """

    def mixed(marks: np.ndarray, values: np.ndarray) -> np.ndarray:
        bits = marks ^ np.add(values, 0.0, dtype=float).view(np.uint64)
        return pd.util.hash_array(bits, categorize=False)  # pyright: ignore[reportAttributeAccessIssue]

    marks = mixed(mixed(np.zeros(len(weights), dtype=np.uint64), response), weights)
    if len(np.unique(marks[:_PROBED])) < _DISTINCT:
        marks = mixed(marks, np.arange(len(marks)))
    return f"{int(marks.sum()):016x}"


def with_conflicts_merged(warnings: Sequence[Finding], details: Mapping[str, Any]) -> list[Finding]:
    """Replace the conflicts of borrowed priors by one warning.

    A borrowed prior is that of one parameter given the others, so its own figures would mean nothing to a reader.
    """
    borrowed = details.get("borrowed", {}).get("parameters", ())
    found = [one for one in warnings if one.code == "prior-conflict" and one.subject[0] in borrowed]
    merged = [warning("borrowed-conflict")] if found else []
    return [*(one for one in warnings if one not in found), *merged]
