"""Reduce a table that has many rows for a key, such as prescriptions or visits, to one row a key."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...findings import note
from ...study import Study
from ..sources.files import DataFile
from ..sql.doubts import expression_doubts
from ..sql.expressions import aggregate, referenced_columns
from ..tables.columns import resolve
from ..tables.table import series
from .codes import Reviewer
from .join import AssembledRows, require_values, stack
from .variables import apply_missing


def summarised(
    files: Sequence[DataFile], key: Sequence[str], needed: Collection[str], study: Study, reviewer: Reviewer
) -> AssembledRows:
    """Return one row for each key, with the summaries and the `needed` columns. Those must not vary within a key."""
    summaries = files[0].summaries
    if any(file.summaries != summaries for file in files):
        raise InputError(f"data.files: give {listing(file.name for file in files)} the same `summarise`.")
    if not key:
        raise InputError(f"data.key: name the column by which {files[0].name} is summarised.")
    stored = {name.casefold(): name for file in reversed(files) for name in file.columns if file.stores(name)}
    spelt = {name.casefold(): name for name in (*summaries, *needed)}
    places = {name: f"{files[0].name}: summarise.{name}" for name in summaries}
    inputs = {
        name: [resolve(used, stored.values(), places[name]) for used in referenced_columns(text, places[name])]
        for name, text in summaries.items()
    }
    kept = [n for n in dict.fromkeys([*key, *needed]) if n.casefold() in stored.keys() - map(str.casefold, summaries)]
    columns = {name.casefold(): name for name in (*(used for own in inputs.values() for used in own), *kept)}
    rows = stack(files, list(columns.values()))
    require_values(rows, key)
    apply_missing(rows, study.data.missing, [name for name in rows.frame.columns if name not in kept])
    keys = [series(rows.frame, name) for name in key] + ([] if rows.cycles is None else [rows.cycles])
    groups = rows.frame.groupby(keys, sort=False).ngroup().to_numpy()
    first = np.unique(groups, return_index=True)[1]
    for name in kept:
        if len(np.unique(np.stack([groups, series(rows.frame, name).factorize()[0]]), axis=1).T) > len(first):
            raise InputError(
                f"{rows.name}: '{name}' differs between the rows of one {', '.join(key)}. "
                f"Say under `summarise` which value to take, as in {{{name}: max({name})}}."
            )
    result = {name: series(rows.frame, name).iloc[first].reset_index(drop=True) for name in kept}
    for name, text in summaries.items():
        own = spelt[name.casefold()]
        result[own] = aggregate(rows.frame, groups, text, places[name])
        of_none = aggregate(rows.frame.iloc[:0], groups[:0], text, places[name]).dropna()
        rows.unmatched[own] = next(iter(of_none.tolist()), None)
        rows.labels[own] = f"{text}, over the rows of {rows.name}"
        rows.value_labels.pop(own, None)
        rows.findings += expression_doubts(rows.frame, text, places[name])
        for used in inputs[name]:
            reviewer.review_codes(rows, columns[used.casefold()], pd.Series(True, rows.frame.index), [text])
    rows.findings.append(note("summarised", rows.name, rows=len(groups), groups=len(first)))
    cycles = None if rows.cycles is None else rows.cycles.iloc[first].reset_index(drop=True)
    return replace(rows, frame=pd.DataFrame(result, copy=False), files=rows.files[first], cycles=cycles)
