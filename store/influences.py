"""influences.npz: how the estimates of a run go together, for contrasts and predictions that are asked for later.

It is a NumPy archive without pickles. `index` is JSON with an entry for each fit, and fit k's arrays start with "k.".
"""

import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

INFLUENCES = "influences.npz"
Packed = tuple[list[Any], Mapping[str, np.ndarray]]


def write_influences(folder: Path, fits: Sequence[tuple[str, str | None, Packed]]) -> None:
    index = [[analysis, subgroup, records] for analysis, subgroup, (records, _) in fits]
    arrays: dict[str, Any] = {f"{k}.{name}": own for k, fit in enumerate(fits) for name, own in fit[2][1].items()}
    np.savez(folder / INFLUENCES, index=np.frombuffer(json.dumps(index).encode(), np.uint8), **arrays)


class Influences:
    def __init__(self, file: Path | io.BytesIO) -> None:
        self._file = file
        with np.load(file, allow_pickle=False) as archive:
            index = json.loads(archive["index"].tobytes())
        self._index = {(analysis, subgroup): (k, records) for k, (analysis, subgroup, records) in enumerate(index)}

    def of(self, analysis: str, subgroup: str | None) -> Packed:
        number, records = self._index[analysis, subgroup]
        if isinstance(self._file, io.BytesIO):
            self._file.seek(0)
        with np.load(self._file, allow_pickle=False) as archive:
            own = [name for name in archive.files if name.startswith(f"{number}.")]
            return records, {name.partition(".")[2]: archive[name] for name in own}
