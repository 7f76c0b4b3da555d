"""Finished fits, kept by fingerprint so that a rerun refits only what changed.

An entry is one zip file of JSON, Parquet and NumPy arrays. Nothing in it is executed on reading, and zip's
checksums catch a damaged entry, which is then fitted again.
"""

import io
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd

from ...findings import Finding
from ...machine import only_ours
from ...models.estimates.storage import packed, unpacked
from ...models.estimates.wald import Hypothesis
from ...results import Diagnostics, FitResult, RowCounts
from ...store.atomic import replacing

KEEP_DAYS = 30
_TABLES = ("estimates", "curves")
_ARRAYS = ("draws", "draws_unadjusted")


class FitCache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, fingerprint: str) -> list[FitResult] | None:
        path = self._path(fingerprint)
        if not only_ours(path):  # or somebody else could choose the numbers that are published
            return None
        try:
            with ZipFile(path) as entry:
                results = [_read(entry, k, own) for k, own in enumerate(json.loads(entry.read("fits.json")))]
        except (OSError, BadZipFile, EOFError, KeyError, NotImplementedError, TypeError, ValueError):
            return None
        with suppress(OSError):
            path.touch()  # `prune` goes by last use
        return results

    def put(self, fingerprint: str, results: Sequence[FitResult]) -> None:
        with replacing(self._path(fingerprint)) as scratch, ZipFile(scratch, "w") as entry:
            records = [_write(entry, k, result) for k, result in enumerate(results)]
            entry.writestr("fits.json", json.dumps(records, default=lambda number: number.tolist()))

    def prune(self) -> None:
        """Remove entries that no run has used for `KEEP_DAYS`, and what killed runs left half written."""
        for path in self.folder.glob("*"):
            days = 1 if path.suffix == ".tmp" else KEEP_DAYS
            with suppress(OSError):
                if path.stat().st_mtime < time.time() - days * 86_400:
                    path.unlink()

    def _path(self, fingerprint: str) -> Path:
        return self.folder / f"{fingerprint}.zip"


def _write(entry: ZipFile, number: int, result: FitResult) -> dict[str, Any]:
    """Write the tables and the arrays, and give the rest."""
    parts, arrays = packed(result.parts)
    for name, table in ({name: getattr(result, name) for name in _TABLES} | result.tables).items():
        entry.writestr(f"{number}/{name}.parquet", table.to_parquet(index=False))
    for name, array in ({name: getattr(result, name) for name in _ARRAYS} | arrays).items():
        with entry.open(f"{number}/{name}.npy", "w", force_zip64=True) as member:
            np.save(member, array, allow_pickle=False)
    plain = {item.name: getattr(result, item.name) for item in fields(result) if item.name not in _TABLES + _ARRAYS}
    plain |= {"diagnostics": asdict(result.diagnostics), "rows": asdict(result.rows), "tables": [*result.tables]}
    plain |= {name: [asdict(one) for one in getattr(result, name)] for name in ("findings", "hypotheses")}
    return plain | {"parts": parts, "arrays": [*arrays]}


def _read(entry: ZipFile, number: int, record: dict[str, Any]) -> FitResult:
    def table(name: str) -> pd.DataFrame:
        return pd.read_parquet(io.BytesIO(entry.read(f"{number}/{name}.parquet")))

    def array(name: str) -> np.ndarray:
        return np.load(io.BytesIO(entry.read(f"{number}/{name}.npy")), allow_pickle=False)

    arrays, (draws, unadjusted) = {name: array(name) for name in record.pop("arrays")}, map(array, _ARRAYS)
    record = _with_tuples(record) | {name: table(name) for name in _TABLES}
    record |= {
        "tables": {name: table(name) for name in record["tables"]},
        "diagnostics": Diagnostics(**_with_tuples(record["diagnostics"])),
        "rows": RowCounts(**record["rows"]),
        "variables": _with_tuples(record["variables"]),
        "findings": tuple(map(Finding.from_json, record["findings"])),
        "hypotheses": tuple(map(_hypothesis, record["hypotheses"])),
        "parts": unpacked(record["parts"], arrays, draws, unadjusted),
    }
    return FitResult(**record, draws=draws, draws_unadjusted=unadjusted)


def _hypothesis(record: dict[str, Any]) -> Hypothesis:
    record = _with_tuples(record) | {"note": record["note"] and Finding.from_json(record["note"])}
    record |= {name: np.array(record[name]) for name in ("estimate", "covariance") if record[name] is not None}
    return Hypothesis(**record)


def _with_tuples(parts: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in parts.items()}
