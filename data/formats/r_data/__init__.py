"""R's .rds and .rda files. Only vectors and their attributes are taken from them, and nothing is evaluated."""

import re
import struct
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from ....errors import InputError, label, listing, suggestion
from ...tables.table import Header, Table
from ...text.encodings import OR_LEGACY
from ..base import Format, Source
from ..cells import categorical, clean_name, from_arrow

MAX_BYTES = 2**32
_MOST_EXPANDED = 10**8  # values that the file's compact sequences, such as 1:n, may stand for
RObject: TypeAlias = Any


def header(source: Source) -> Header:
    columns = _columns(source)
    return Header(list(columns), _labels(columns, source))


def read(source: Source, columns: list[str]) -> Table:
    stored = {name: column for name, column in _columns(source).items() if name in columns}
    frame = {name: _series(stored[name], source, f"{source.name}: column '{name}'") for name in columns}
    if len({len(values) for values in frame.values()}) > 1:
        raise source.damaged("its columns differ in length")
    value_labels = {name: found for name in columns if (found := _value_labels(stored[name], source))}
    return Table(pd.DataFrame(frame, copy=False), _labels(stored, source), value_labels)


def _columns(source: Source) -> dict[str, RObject]:
    root = _parsed(source)
    objects = dict(_pairs(root)) if root.info.type.name == "LIST" else {"its object": root}
    frames = {path: frame for name, one in objects.items() for path, frame in _frames(name, one, source, 2)}
    if wanted := source.options.member:
        if wanted not in frames:
            hint = suggestion(wanted, frames) or f" It holds {listing(frames) or 'none'}."
            raise InputError(f"{source.name}: there is no data frame '{wanted}'.{hint}")
        frames = {wanted: frames[wanted]}
    if not frames:
        raise InputError(f"{source.name}: there is no data frame in it. Save one from R, as with saveRDS(frame, file).")
    if len(frames) > 1:
        raise InputError(
            f"{source.name}: it holds several data frames: {listing(frames)}. "
            f"Name one, as in {{path: {source.options.path}, member: {next(iter(frames))}}}."
        )
    frame = next(iter(frames.values()))
    names = [clean_name(name or "") for name in _attribute(frame, "names", source)]
    if len(set(names)) < len(names):
        raise InputError(f"{source.name}: two columns have the same name. Give each its own, as make.unique() does.")
    return dict(zip(names, frame.value, strict=False))


def _parsed(source: Source) -> RObject:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    from .skimming import Skimmer

    if source.path.stat().st_size > MAX_BYTES:
        raise InputError(f"{source.name}: R files over {MAX_BYTES >> 30} GB unpacked are not read. Save it as Parquet.")
    expanded = 0

    def counted(kind: bytes) -> Any:
        def expand(state: RObject) -> Any:
            nonlocal expanded
            if (expanded := expanded + max(state.value[0], 0)) > _MOST_EXPANDED:
                raise ValueError("it declares too many values")
            return DEFAULT_ALTREP_MAP[kind](state)

        return expand

    compact = {kind: counted(kind) for kind in (b"compact_intseq", b"compact_realseq")}
    try:
        with warnings.catch_warnings(action="ignore"):  # about the extension
            data, constructors = source.path.read_bytes(), DEFAULT_ALTREP_MAP | compact
            if not (usual := re.match(rb"(RDX[23]\n)?X\n", data)):
                return parse_data(data, altrep_constructor_dict=constructors).object
            parser = Skimmer(data, usual.end(), expand_altrep=True, altrep_constructor_dict=constructors)
            root = parser.parse_all().object
            parser.check_complete()
            return root
    except (IndexError, struct.error):
        raise source.damaged("it ends early") from None
    except (NotImplementedError, KeyError):
        raise InputError(
            f"{source.name}: it is damaged, or holds a kind of R object that cannot be read. "
            "Save the data frame alone, as with saveRDS(as.data.frame(frame), file)."
        ) from None
    except Exception as error:  # the parser has no error of its own
        raise source.damaged(error if str(error) else "it ends early") from None


def _frames(name: str, one: RObject, source: Source, depth: int) -> Iterator[tuple[str, RObject]]:
    """A data frame, the variables of a design from `survey`, or the data frames in a list."""
    if one.info.type.name != "VEC":
        return
    classes = _attribute(one, "class", source)
    if "data.frame" in classes:
        yield name, one
        return
    names = _attribute(one, "names", source) or [str(number + 1) for number in range(len(one.value))]
    for inner, part in zip(names, one.value, strict=False) if depth else ():
        if not {"survey.design", "svyrep.design"} & set(classes):
            yield from _frames(f"{name}${inner}".removeprefix("its object$"), part, source, depth - 1)
        elif inner == "variables":
            yield from _frames(name, part, source, 0)


def _pairs(node: RObject) -> Iterator[tuple[str, RObject]]:
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag and (node.tag.referenced_object or node.tag)
        yield (symbol.value.value.decode("utf-8", "replace") if symbol else ""), node.value[0]
        node = node.value[1]


def _texts(vector: RObject, source: Source) -> list[str | None]:
    def decoded(text: RObject) -> str | None:
        marked = "windows-1252" if text.info.gp & 4 else "utf-8" if text.info.gp & 8 else source.options.encoding
        return None if text.value is None else text.value.decode(marked or "utf-8", "replace" if marked else OR_LEGACY)

    try:
        return list(map(decoded, vector.value)) if isinstance(vector.value, list) else vector.value.decoded(decoded)
    except UnicodeError:
        raise InputError(f"{source.name}: its text is not UTF-8. Name its `encoding` in the file's entry.") from None
    except ValueError as error:
        raise source.damaged(error) from None


def _attribute(one: RObject, name: str, source: Source) -> list[Any]:
    found = dict(_pairs(one.attributes)).get(name)
    kind = found.info.type.name if found else ""
    return _texts(found, source) if kind == "STR" else found.value.tolist() if found and kind in ("INT", "REAL") else []


def _series(column: RObject, source: Source, place: str) -> pd.Series:
    kind, classes = column.info.type.name, _attribute(column, "class", source)
    if kind not in ("STR", "LGL", "INT", "REAL") or _attribute(column, "dim", source)[1:] not in ([], [1]):
        raise InputError(f"{place} is a list or a matrix, not numbers or text. Flatten it, or leave it out.")
    if kind == "STR":
        return from_arrow(pa.array(_texts(column, source), pa.string()), place)
    values, absent = np.ma.getdata(column.value), np.ma.getmaskarray(column.value)
    if "integer64" in classes:
        values = values.view(np.int64)
        absent = values == np.iinfo(np.int64).min
    elif kind == "REAL":  # haven keeps SPSS's declared missing values, and says which they are
        low, high = _attribute(column, "na_range", source) or (np.inf, -np.inf)
        absent = np.isnan(values) | np.isin(values, _attribute(column, "na_values", source))
        absent |= (low <= values) & (values <= high)
    cells = pa.array(values, mask=absent)
    if "factor" in classes:
        levels = pa.array(_attribute(column, "levels", source), pa.string())
        if not ((values[~absent] >= 1) & (values[~absent] <= len(levels))).all():
            raise source.damaged("a factor has codes beyond its levels")
        return categorical(levels.take(pa.array(values - 1, mask=absent)), levels, ordered="ordered" in classes)
    if {"Date", "POSIXct"} & set(classes):
        days = "Date" in classes
        whole = np.floor(np.where(absent | np.isinf(values), 0, values) * (1 if days else 1e6))
        cells = pa.array(whole.astype("datetime64[D]" if days else "datetime64[us]"), mask=absent | np.isinf(values))
    return from_arrow(cells, place)


def _labels(columns: dict[str, RObject], source: Source) -> dict[str, str]:
    found = {name: _attribute(column, "label", source) for name, column in columns.items()}
    return {name: text[0] for name, text in found.items() if text and isinstance(text[0], str)}


def _value_labels(column: RObject, source: Source) -> dict[str, str]:
    named = dict(_pairs(column.attributes)).get("labels")
    pairs = zip(_attribute(column, "labels", source), _attribute(named, "names", source), strict=False) if named else ()
    return {label(value): text for value, text in pairs if text and not pd.isna(value)}


_SIGNATURES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n", b"X\n\0\0")
FORMAT = Format("r", (".rds", ".rda", ".rdata"), header, read, _SIGNATURES)
