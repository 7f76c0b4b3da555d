"""A run's data and weights as a labelled file for analysts, with the lines that declare its design."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ...errors import InputError, listing
from ..atomic import replacing
from .files import FORMATS, codebook
from .scripts import SCRIPTS
from .table import analysts_table

if TYPE_CHECKING:
    from ..runs import Run


class Exported(NamedTuple):
    data: Path
    others: list[Path]  # the scripts, and a CSV file's codebook
    cautions: list[str]


def export(run: "Run", to: Path, kind: str, columns: Sequence[str] = ()) -> Exported:
    """Write a run's data and weights, and scripts that declare their design.

    `to` is a folder, or the data file itself if it has the format's extension.
    """
    if kind not in FORMATS:
        raise InputError(f"'{kind}' is not a format of the export. Choose one of {listing(FORMATS)}.")
    path = to if to.suffix.lower() == f".{kind}" else to / f"{run.manifest['study']['name']}-weighted.{kind}"
    if not re.fullmatch(r"\w[\w .-]*", path.name):
        raise InputError(f"The scripts cannot name the file '{path.name}'. Keep to letters, digits, '-' and '_'.")
    if path.exists() and path.name in {Path(item["name"]).name for item in run.manifest["inputs"]}:
        raise InputError(f"{path} has the name of a file that the study reads, and is left alone. Choose another.")
    table = analysts_table(run, columns)
    texts = {f"{path.stem}-{kind}.{ending}": write(table, path.name, kind) for ending, write in SCRIPTS.items()}
    texts |= {f"{path.stem}-codebook.csv": codebook(table)} if kind == "csv" else {}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            FORMATS[kind](table, scratch)
        for name, text in texts.items():
            path.with_name(name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place with --to.") from None
    return Exported(path, [path.with_name(name) for name in texts], table.cautions)
