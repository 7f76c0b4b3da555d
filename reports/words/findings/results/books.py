"""Findings about a book. Each is said once, however many cells it concerns."""

from collections.abc import Callable

from .....errors import listing
from ...phrases import counted


def _by_reason(opening: str) -> Callable[..., str]:
    def words(_: tuple[str, ...], count: int, total: int, reasons: list[str], counts: list[int]) -> str:
        each = "; ".join(f"{why} ({own:,})" for why, own in zip(reasons, counts, strict=True))
        return (
            f"{count:,} of {counted(total, 'cell')} {opening}: {each}. The column `unreliable` has each cell's reason."
        )

    return words


WORDS: dict[str, str | Callable[..., str]] = {
    "changes": "Each change is from the level of {subject} before. Its t test allows for PSUs that the two share.",
    "cells-unreliable": _by_reason("are unreliable"),
    "cells-without-estimate": _by_reason("have no estimate"),
    "cells-no-df": lambda _, count: (
        f"In {counted(count, 'cell')} the design has 0 degrees of freedom, since no stratum has their rows in two "
        "PSUs. They have an estimate and no interval. Merge levels, or pool more years."
    ),
    "cells-no-spread": lambda names, count: (
        f"In {counted(count, 'cell')} of {listing(names)} the standard error is zero because every row has the same "
        "value, which does not make it certain. Withhold small cells with `report.suppress`."
    ),
    "cells-much-missing": lambda names, counts, limit: (
        f"Rows that lack a variable hold over {limit:.0%} of the weight in {counted(sum(counts), 'cell')}, of "
        f"{listing(names)}. Their estimates describe the rest."
    ),
    "cells-not-in-every-imputation": lambda _, count: (
        f"{counted(count, 'cell')} had rows in only some of the imputations, and so could not be pooled. Merge levels."
    ),
    "own-cell-unreliable": "this cell is unreliable",
    "earlier-cell-unreliable": "the earlier cell is unreliable",
    "one-period": "'{subject}' has one level in the domain, so there is no change to estimate.",
    "periods-sorted": lambda levels, column: (
        f"The levels of '{column}' are text, and changes take them in the order {listing(levels, 12)}. State their "
        "order in `change.order`."
    ),
    "periods-without-rows": "No row of the domain has the level {subject} of '{column}', which `change.order` names. "
    "The level after it has no change.",
    "areas-not-on-the-map": "The map lacks {subject}, which only the tables show. Spell each area alike in both.",
}
