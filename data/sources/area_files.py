"""Read the files that an analysis's `areas` names: the population table, the neighbours and the map."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from ...errors import InputError
from ...study import Analysis, File, Study
from ...study.codes import computes_with, names_levels
from ...study.keys.areas import Areas, Loaded
from ..tables.precision import all_as_written
from ..tables.table import InputFile
from .download import public_url
from .files import DataFile, Finder
from .stores import is_address
from .warehouse import Warehouse

MOST_MAP_BYTES = 100_000_000
_FILES = ("population", "neighbours", "map")


def read_table(
    path: str,
    finder: Finder,
    warehouse: Warehouse,
    chosen: Callable[[Sequence[str]], Sequence[str]],
    is_code: Callable[[str], bool],
) -> tuple[Loaded, tuple[InputFile, ...]]:
    """Read a table that lies beside the data.

    `chosen` picks the columns to read, and `is_code` says from a lower-case name whether a column keeps its spelling.
    """
    with ExitStack() as cleanup:
        file = DataFile(finder.source(File(path=path)), warehouse, cleanup, finder.progress, {})
        distinct = {name.casefold(): name for name in chosen(file.columns)}
        file.codes = [name for name in distinct if is_code(name)]
        read = file.read(distinct.values())
    unread = [name for name in file.columns if name.casefold() not in distinct]
    read.frame.attrs["unread"] = unread  # for suggestions, when a column is misspelt
    read.frame.attrs["warnings"] = [one.to_json() for one in read.findings if one.severity == "warning"]
    return Loaded(public_url(path) if is_address(path) else path, file.sha256, read.frame), read.inputs


def with_area_files(
    study: Study, finder: Finder, warehouse: Warehouse, columns: Sequence[str]
) -> tuple[Study, tuple[InputFile, ...]]:
    """Return the study with the paths of its area tables and maps replaced by their content, and the files that were
    read. Of a population table, only the columns in use are read.
    """
    inputs: dict[str, InputFile] = {}

    def table(path: str, wanted: Sequence[str] | None, analysis: Analysis) -> Loaded:
        formula = analysis.formula or ""

        def chosen(columns: Sequence[str]) -> Sequence[str]:
            named = [name for name in columns if name.casefold() in formula.casefold()]
            return columns[:2] if wanted is None else [*named, *wanted]

        found, read = read_table(path, finder, warehouse, chosen, lambda n: wanted is None or _is_code(analysis, n))
        inputs.update({each.name: each for each in read})
        return found

    def shapes(path: str) -> Loaded:
        if is_address(path):
            raise InputError("data.files: a map is read from a file, not an address. Download it first.")
        content = _map_bytes(finder.source(File(path=path)).path, path)
        parsed, digest = _geojson(content, path), hashlib.sha256(content).hexdigest()
        inputs[path] = InputFile(path, digest, len(content), len(parsed["features"]))
        return Loaded(path, digest, parsed)

    def loaded(analysis: Analysis, areas: Areas) -> Areas:
        wanted = [*columns, areas.by, *([areas.count] if areas.count else []), *areas.regions]
        read = {}
        for key in _FILES:
            if not isinstance(path := getattr(areas, key), str) or (key, path) == ("neighbours", "map"):
                continue
            try:
                read[key] = (
                    shapes(path) if key == "map" else table(path, wanted if key == "population" else None, analysis)
                )
            except InputError as error:
                raise InputError(
                    f"analysis '{analysis.name}': areas.{key}: {str(error).removeprefix('data.files: ')}"
                ) from None
        return areas.model_copy(update=read)

    def with_files(one: Analysis) -> Analysis:
        if one.map and isinstance(one.map.file, str):
            try:
                one = one.model_copy(update={"map": one.map.model_copy(update={"file": shapes(one.map.file)})})
            except InputError as error:
                raise InputError(f"analysis '{one.name}': map: {str(error).removeprefix('data.files: ')}") from None
        return one.model_copy(update={"areas": loaded(one, one.areas)}) if one.areas else one

    analyses = list(map(with_files, study.analyses))
    return study.model_copy(update={"analyses": analyses}), tuple(inputs.values())


def _is_code(analysis: Analysis, column: str) -> bool:
    return names_levels(analysis, column) and not computes_with(analysis, column)


def with_named_area_files(study: Study) -> Study:
    """Read the area files of a fit in Python, which has no warehouse. Paths are relative to the working folder."""
    study = study.model_copy(update={"analyses": [_as_written(one) for one in study.analyses]})
    given = [getattr(one.areas, key) for one in study.analyses if one.areas for key in _FILES]
    given += [one.map.file for one in study.analyses if one.map]
    if not any(isinstance(value, str) for value in given):
        return study
    with TemporaryDirectory() as folder:
        subgroups = [name for one in study.analyses for name in one.by]
        return with_area_files(study, Finder(Path()), Warehouse(Path(folder)), subgroups)[0]


def _as_written(analysis: Analysis) -> Analysis:
    """Correct single-precision values in a population that is given as a data frame, as is done for the data."""
    if not (analysis.areas and isinstance(table := analysis.areas.population, pd.DataFrame)):
        return analysis
    areas = analysis.areas.model_copy(update={"population": all_as_written(table, lambda _: True)})
    return analysis.model_copy(update={"areas": areas})


def _map_bytes(path: Path, name: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_MAP_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: cannot read the file: {error.strerror}.") from None
    if len(content) > MOST_MAP_BYTES:
        raise InputError(f"{name} is over {MOST_MAP_BYTES // 10**6} MB. Simplify its borders, as mapshaper does.")
    return content


def _geojson(content: bytes, name: str) -> dict[str, Any]:
    try:
        parsed = json.loads(content)
    except (ValueError, RecursionError):
        parsed = None
    if not isinstance(parsed, dict) or not isinstance(parsed.get("features"), list):
        raise InputError(f"{name} is not a GeoJSON feature collection. Convert a shapefile with ogr2ogr or mapshaper.")
    return parsed
