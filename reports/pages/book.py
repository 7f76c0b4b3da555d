"""book.html: a page on which a reader picks an indicator, an area and a breakdown. It holds all its data."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..book import EVERYONE, Book
from ..report import Row
from ..tables.books import book_notes
from .rendering import render

_NUMBERS = ("mean", "se", "lower", "upper", "n", "population", "change", "change_se", "change_p")


def book_page(book: Book, warnings: Sequence[str]) -> str:
    report, about = book.part.report, book.about
    columns = [own.column for own in book.by]
    layout = {
        "name": book.part.name,
        "by": [own._asdict() for own in book.by],
        "breakdowns": [{"title": EVERYONE, "names": [EVERYONE]}, *(own._asdict() for own in book.breakdowns)],
        "groups": book.groups.to_numpy().tolist(),
        "period": columns.index(about["over"]) if about["over"] else -1,
        "mapped": columns.index(about["map_by"]) if "map_by" in about else -1,
        "shapes": {row["area"]: json.loads(row["rings"]) for row in book.part.table("shapes")},
        "level": report.study["level"],
        "suppress": report.suppress,
        "indicators": [
            {"name": str(one["name"]), "parameter": one["parameter"], "percent": one["percent"]}
            | {"places": book.places_of(one)}
            for one in book.indicators
        ],
    }
    return render(
        "book.html",
        scripts=("book-charts.js", "book.js"),
        run=report.manifest,
        title=report.title,
        subtitle=book.title,
        layout=layout,
        cells=[_cells(book, one) for one in book.indicators],
        notes=[text for _, text in book_notes(book)],
        warnings=warnings,
    )


def _cells(book: Book, indicator: Row) -> dict[str, Any]:
    """An indicator's cells as a list for each column, in the order of the groups.

    Each reason is stored once, and cells refer to it by position.
    """
    cells = book.cells_of(indicator)
    found: dict[str, Any] = {name: _rounded(cells[name].to_numpy(dtype=float, na_value=np.nan)) for name in _NUMBERS}
    for name in ("unreliable", "change_unreliable"):
        places, texts = pd.factorize(cells[name])
        found[name] = {"places": places.tolist(), "texts": list(texts)}
    return found


def _rounded(values: np.ndarray) -> list[float | None]:
    """Eight digits are more than anyone reads, and keep the page small. JSON has no infinity."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(7 - np.floor(np.log10(np.abs(values))), 0, 300)
        return np.where(np.isfinite(values), np.round(values * scale) / scale, np.array(None)).tolist()
