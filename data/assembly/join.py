"""Stack files of the same kind, and join others to them on the key."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...errors import InputError, label, listing, suggestion
from ...findings import Finding, note, warning
from ...study.codes import NUMERAL, respelt
from ..formats.cells import as_text, is_text, retyped
from ..sources.files import DataFile
from ..tables.table import InputFile, rows_text, series

CYCLE = "survey_cycle"


@dataclass
class AssembledRows:
    """The table while it is being assembled. `cycles` has each row's cycle, if the files give one."""

    name: str
    frame: pd.DataFrame
    files: np.ndarray  # the name of each row's file
    cycles: pd.Series | None
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    inputs: list[InputFile] = field(default_factory=list)
    codes: Collection[str] = ()  # in lower case: the columns that keep their spelling
    texts: set[str] = field(default_factory=set)  # the columns that the study says are text
    unmatched: dict[str, object] = field(default_factory=dict)  # a summary -> its value for a key that has no rows


def stack(files: Sequence[DataFile], columns: Sequence[str]) -> AssembledRows:
    """Stack the rows of the files, with those of `columns` that any of the files has."""
    tables = [file.read(columns) for file in files]
    sizes = [len(table.frame) for table in tables]
    cycles = [file.source.options.cycle for file in files]
    rows = AssembledRows(
        name=" + ".join(file.name for file in files),
        frame=pd.DataFrame(),
        files=np.repeat(np.array([file.name for file in files], dtype=object), sizes),
        cycles=pd.Series(cycles).repeat(sizes).reset_index(drop=True) if all(cycles) else None,
        findings=[finding for table in tables for finding in table.findings],
        inputs=[file for table in tables for file in table.inputs],
        codes=files[0].codes,
        texts={column for column in columns if any(file.is_stated_text(column) for file in files)},
    )
    stacked = {}
    for column in columns:
        if not any(column in table.frame for table in tables):
            continue
        pieces = [series(table.frame.reindex(columns=[column]), column) for table in tables]
        kept = column in rows.texts or note("codes-kept", column) in rows.findings
        alike = _in_one_type(_spelt_alike(pieces) if kept or _has_zeros(pieces, column, rows) else pieces)
        stacked[column] = pd.concat(alike, ignore_index=True)
        if not kept and is_text(alike[0]) and any(not is_text(piece) and piece.notna().any() for piece in pieces):
            rows.findings.append(warning("numbers-and-text", column, files=rows.name))
        for table in tables:
            if column in table.labels:
                rows.labels.setdefault(column, table.labels[column])
            _merge_value_labels(rows, column, table.value_labels.get(column, {}))
    rows.frame = pd.DataFrame(stacked, index=pd.RangeIndex(sum(sizes)), copy=False)
    return rows


def require_key(files: Sequence[DataFile], key: Sequence[str]) -> None:
    for file in files:
        for column in key:
            if not file.has(column):
                raise InputError(
                    f"data.key: {file.name} has no column '{column}'.{suggestion(column, file.columns)} If it has "
                    f"another name there, add `rename: {{that name: {column}}}` to the file's entry."
                )


def require_values(rows: AssembledRows, key: Sequence[str]) -> None:
    for column in key:
        if (absent := rows.frame[column].isna().to_numpy()).any():
            file = rows.files[absent][0]
            raise InputError(
                f"{file}: the key '{column}' is missing in {absent.sum():,} of the rows, first in data row "
                f"{absent[rows.files == file].argmax() + 1:,}. Fill it in, or delete those rows."
            )


def check_key(rows: AssembledRows, key: Sequence[str], *, by_cycle: bool, remedy: Callable[[], str]) -> None:
    """Refuse a key that does not tell the rows apart."""
    keys = rows.frame[list(key)].assign(**({CYCLE: rows.cycles} if by_cycle else {}))
    if (repeated := keys.duplicated(keep=False).to_numpy()).any():
        examples = keys.loc[repeated, list(key)].drop_duplicates().head(3).itertuples(index=False)
        raise InputError(
            f"{listing(dict.fromkeys(rows.files[repeated]))}: the key {', '.join(key)} has duplicates in "
            f"{repeated.sum():,} rows (such as {', '.join('/'.join(map(label, row)) for row in examples)}). "
            f"{remedy()}"
        )


def join(rows: AssembledRows, other: AssembledRows, key: Sequence[str], *, by_cycle: bool, whole_key: bool) -> None:
    """Left-join `other`, whose key is unique, to `rows` in place. The rows keep their number and order."""
    pairs = [_in_one_type(_spelt_alike([series(side.frame, column) for side in (rows, other)])) for column in key]
    if by_cycle and rows.cycles is not None and other.cycles is not None:
        pairs.append([rows.cycles, other.cycles])
    left, right = (pd.MultiIndex.from_arrays(side) for side in zip(*pairs, strict=True))
    if not right.is_unique:
        raise InputError(f"{other.name}: the key {', '.join(key)} has duplicates once read as numbers, like 01 and 1.")
    positions = right.get_indexer(left)
    _review_match(rows, other, key, positions, whole_key)
    added = other.frame.drop(columns=list(key)).reindex(positions).reset_index(drop=True)
    for column in list(added.columns):
        if other.frame[column].dtype == bool and added[column].dtype != bool:
            added[column] = added[column].astype("boolean")
        if column in other.unmatched:
            added[column] = _filled(rows, other, column, series(added, column), positions < 0)
        if column in rows.frame:
            rows.frame[column] = _agreed(series(rows.frame, column), added.pop(column), column, other.name)
    rows.frame = pd.concat([rows.frame, added], axis="columns")
    rows.labels = other.labels | rows.labels
    rows.value_labels = other.value_labels | rows.value_labels
    rows.findings += other.findings
    rows.inputs += other.inputs
    rows.texts |= other.texts


def _filled(
    rows: AssembledRows, other: AssembledRows, column: str, values: pd.Series, unmatched: np.ndarray
) -> pd.Series:
    """Give unmatched keys the summary's value for no rows, which is 0 for a count and missing for a sum."""
    if rows.cycles is not None and other.cycles is not None:
        unmatched = unmatched & rows.cycles.isin(other.cycles.unique()).to_numpy()
    value, count = other.unmatched[column], unmatched.sum()
    if unmatched.any() and value is not None:
        rows.findings.append(note("unmatched-filled", column, value=label(value), rows=count, file=other.name))
        return values.mask(unmatched, value)
    if unmatched.any():
        rows.findings.append(warning("unmatched-missing", column, rows=count, file=other.name))
    return values


def _review_match(
    rows: AssembledRows, other: AssembledRows, key: Sequence[str], positions: np.ndarray, whole_key: bool
) -> None:
    matched = positions >= 0
    if not matched.any():
        ours, theirs = (label(side.frame[key[0]].iloc[0]) for side in (rows, other))
        raise InputError(
            f"{other.name}: none of its rows matches a row of {rows.name} on {', '.join(key)} (it starts with "
            f"{theirs}, the other with {ours}). Check the key, and that the files are of the same year."
        )
    rows.findings.append(note("matched", other.name, matched=matched.sum(), rows=len(matched), key=key))
    if rows.cycles is not None and other.cycles is not None:  # a file may be meant for one cycle only
        matched = matched | ~rows.cycles.isin(other.cycles.unique()).to_numpy()
    if unserved := [name for name, hit in pd.Series(matched).groupby(rows.files).any().items() if not hit]:
        rows.findings.append(warning("file-unmatched", unserved, file=other.name))
    if whole_key and (spare := len(other.frame) - len(np.unique(positions[positions >= 0]))):
        rows.findings.append(warning("rows-unmatched", other.name, rows=spare, file=rows.name))


def _agreed(ours: pd.Series, theirs: pd.Series, column: str, name: str) -> pd.Series:
    """Merge a column that two joined files both have. It is an error if they contradict each other."""
    ours, theirs = _in_one_type(_spelt_alike([ours, theirs]) if is_text(ours) else [ours, theirs])
    both = ours.notna() & theirs.notna()
    if differing := int((ours[both] != theirs[both]).sum()):
        raise InputError(
            f"{name}: its column '{column}' is also in an earlier file, and they differ in {rows_text(differing)}. "
            f"Rename one in data.files, as in {{path: ..., rename: {{{column}: {column}_2}}}}."
        )
    return ours if ours.notna().all() else ours.where(ours.notna(), theirs)


def _has_zeros(pieces: list[pd.Series], column: str, rows: AssembledRows) -> bool:
    """Whether a column of codes that is text in its own right has values with leading zeros."""
    texts = (piece for piece in pieces if piece.dtype == "str" and column.casefold() in rows.codes)
    return len(pieces) > 1 and any(piece.str.fullmatch(r"0\d+").any() for piece in texts)


def _spelt_alike(pieces: list[pd.Series]) -> list[pd.Series]:
    """Spell the codes in every piece of a column as the first piece of text spells them, so that 1001 becomes 01001."""
    first = next((piece for piece in pieces if is_text(piece) and piece.notna().any()), None)
    if first is None or len(pieces) == 1 or any(piece.dtype == "category" for piece in pieces):
        return pieces
    known = first.dropna().drop_duplicates()
    known = known.loc[known.str.fullmatch(NUMERAL)]
    if known.empty:
        return pieces
    padded = known.str.len().nunique() == 1 and known.str.isdigit().all() and known.str.startswith("0").any()
    width = len(known.iloc[0]) if padded else 0
    found = []
    for piece in pieces:
        texts = as_text(piece)
        own = texts.dropna().unique().tolist()
        spelt = [old if "." in old else new for old, new in zip(own, respelt(own, known.tolist()), strict=True)]
        spelt = spelt if is_text(piece) else [code.zfill(width) for code in spelt]
        if not is_text(piece) and (lost := _several_spellings(set(spelt), known)):
            raise InputError(
                f"data.files: '{piece.name}' has the codes {listing(lost)} in one file, but is numbers in another, "
                f"where their spelling is lost. Add `types: {{{piece.name}: text}}` to each file's entry."
            )
        found.append(texts if spelt == own else texts.map(dict(zip(own, spelt, strict=True))).astype("str"))
    return found


def _several_spellings(numbers: set[str], known: pd.Series) -> list[str]:
    """Return the known codes that one of `numbers` could stand for but need not, as 1.1 could have been 1.10."""
    values = known.astype(float)
    twice = known.loc[(values.duplicated(keep=False) | known.str.contains(r"\.\d*[1-9]0+$")) & known.str.len().le(15)]
    return [code for code in twice if label(float(code)) in numbers] if len(twice) else []


def _in_one_type(pieces: list[pd.Series]) -> list[pd.Series]:
    """Convert the pieces of a column to one type. 7, 7.0 and '007' become one number, unless some value is not a
    number.
    """
    if categories := [piece.dtype for piece in pieces if isinstance(piece.dtype, pd.CategoricalDtype)]:
        if all(piece.dropna().isin(categories[0].categories).all() for piece in pieces):
            return [piece.astype(object).astype(categories[0]) for piece in pieces]
        pieces = [piece.astype("str") if piece.dtype == "category" else piece for piece in pieces]
    if len({str(piece.dtype) for piece in pieces}) == 1:
        return pieces
    informative = [piece for piece in pieces if piece.notna().any()]
    if all(pd.api.types.is_bool_dtype(piece) for piece in informative):
        return [piece.astype("boolean") if piece.notna().any() else _blank(piece, "boolean") for piece in pieces]
    if not all(map(is_text, informative)):
        numbers = [retyped(piece, "") if is_text(piece) else piece for piece in pieces]
        if not any(map(is_text, numbers)):
            whole = all(piece.dtype == "int64" for piece in numbers)
            return numbers if whole else [piece.astype("float64") for piece in numbers]
    kind = next(piece.dtype for piece in pieces if is_text(piece))
    return [
        piece if is_text(piece) else piece.astype(object).map(label, na_action="ignore").astype(kind)
        for piece in pieces
    ]


def _blank(piece: pd.Series, kind: str) -> pd.Series:
    return pd.Series(None, piece.index, dtype=kind)


def _merge_value_labels(rows: AssembledRows, column: str, levels: dict[str, str]) -> None:
    for level, text in levels.items():
        known = rows.value_labels.setdefault(column, {}).setdefault(level, text)
        if known.casefold() != text.casefold():
            rows.findings.append(
                warning("labelled-twice", column, files=rows.name, level=level, first=known, second=text)
            )
