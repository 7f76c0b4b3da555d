"""parquet.html: what a run's Parquet files hold, from the descriptions in the files themselves."""

import json
import re
from pathlib import Path
from typing import Any

from pyarrow.parquet import ParquetFile

from .rendering import render

PAGE = "parquet.html"


def write_parquet_page(folder: Path, study: str) -> None:
    paths = sorted(folder.rglob("*.parquet"), key=lambda path: (path.stem != "estimates", path.parent, path.name))
    page = render(PAGE, study=study, files=[_described(path, folder) for path in paths])
    (folder / PAGE).write_text(page, encoding="utf-8")


def _described(path: Path, folder: Path) -> dict[str, Any]:
    with path.open("rb") as opened:
        file = ParquetFile(opened)
        schema, rows = file.schema_arrow, file.metadata.num_rows
    meanings = json.loads(schema.metadata[b"columns"])
    columns = [(one.name, str(one.type).removeprefix("large_"), meanings[one.name]) for one in schema]
    if len(replicates := [name for name in meanings if re.fullmatch(r"replicate_\d+", name)]) > 2:
        columns = [column for column in columns if column[0] not in replicates[1:-1]]
    about = json.loads(schema.metadata[b"description"])
    return {"name": path.relative_to(folder).as_posix(), "rows": rows, "about": about, "columns": columns}
