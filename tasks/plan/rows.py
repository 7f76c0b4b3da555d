"""Pick the rows of an analysis: its domain, and each subgroup."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...data.design.survey_design import SurveyDesign
from ...data.tables.columns import resolve, same_number, spells_numbers
from ...data.tables.origin import Origin
from ...data.tables.table import series
from ...errors import InputError, label, listing
from ...findings import Finding, warning
from ...results import EXCLUDED, NOT_KNOWN
from ...study import Analysis, Study
from ...study.codes import comparisons_with_numbers, computes_with, names_levels
from ..design.domain import in_domain

MOST_SUBGROUPS = 1_000


def select(frame: pd.DataFrame, names: Sequence[str], used_as: str) -> pd.DataFrame:
    columns = {name: frame.loc[:, resolve(name, frame.columns, used_as)].array for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))


def codes_as_numbers(data: pd.DataFrame, origin: Origin, study: Study, analysis: Analysis) -> list[Finding]:
    """Turn into numbers, in place, the codes that an analysis does not take as names. Returns any that then merge."""
    doubts, kept = [], {name.casefold() for name in origin.codes}
    for name in map(str, data.columns):
        if not spells_numbers(column := series(data, name)):
            continue
        if name.casefold() not in kept:  # it is text by its file or by `types`, which never equals a number
            compared, otherwise = comparisons_with_numbers(analysis, name)
            if not compared:
                continue
            if otherwise:
                raise InputError(
                    f"'{name}' is text, so put what it is compared with in quotes: '{column.dropna().iloc[0]}'."
                )
        codes = column.dropna().drop_duplicates()
        # A prior or a contrast may call the coefficient of the level 02 `C(x)[T.2]`.
        written = " ".join([*analysis.priors, *map(str, study.contrasts.values())])
        levels = re.findall(rf"(?<!\w){re.escape(name)}(?:\)\[(?:T\.)?|=)([\d.]+)[\])]", written, re.IGNORECASE)
        if names_levels(analysis, name) and not computes_with(analysis, name) and set(levels) <= set(codes):
            continue
        data[name] = column.astype(float)
        if alike := same_number(codes):
            doubts.append(warning("codes-merged", name, codes=alike))
    return doubts


def domain_rows(
    frame: pd.DataFrame, design: SurveyDesign, analysis: Analysis, by: pd.DataFrame
) -> tuple[np.ndarray, dict[str, int]]:
    """The positions of the weighted rows of the domain, and how many were left out for each reason."""
    reasons = {"zero or missing weight": ~design.in_sample}
    for step in analysis.exclusions:
        name, inside = step.label or step.keep, in_domain(frame, step.keep)
        reasons[f"{EXCLUDED}{name}"] = ~inside.to_numpy(dtype=bool, na_value=True)
        reasons[f"{NOT_KNOWN}{name}"] = inside.isna().to_numpy()
    if analysis.domain and not analysis.exclusions:
        inside = in_domain(frame, analysis.domain)
        reasons["domain unknown, for a missing value"] = inside.isna().to_numpy()
        reasons["outside the domain"] = ~inside.to_numpy(dtype=bool, na_value=False)
    reasons |= {f"{name} (in `by`) is missing": by[name].isna().to_numpy() for name in by.columns}
    kept, dropped = np.ones(len(frame), dtype=bool), {}
    for reason, found in reasons.items():
        dropped[reason] = int((kept & found).sum())
        kept &= ~found
    if not kept.any():
        counts = listing(f"{reason} ({count:,})" for reason, count in dropped.items() if count)
        raise InputError(
            f"the domain '{analysis.domain or 'all rows'}' is empty: {counts}. Check its codes and spelling."
        )
    return np.flatnonzero(kept), dropped


def subgroup_codes(by: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """The number of each row's subgroup, in the order of the levels."""
    codes = np.zeros(len(rows), dtype=int)
    for name in by.columns:
        own, levels = pd.factorize(series(by, name).iloc[rows], sort=True)
        codes = pd.factorize(codes * len(levels) + own, sort=True)[0] if codes.any() else own
    return codes


def subgroup_rows(by: pd.DataFrame, kept: np.ndarray, codes: np.ndarray) -> list[tuple[dict[str, str], np.ndarray]]:
    if codes.max() >= MOST_SUBGROUPS:
        raise InputError(
            f"`by` makes {codes.max() + 1:,} subgroups, and at most {MOST_SUBGROUPS:,} can each have a fit of their "
            "own. Group its values in `derive`, or fit one model with a group term."
        )
    parts = np.split(kept[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    return [({name: label(by[name].iloc[rows[0]]) for name in by.columns}, rows) for rows in parts]
