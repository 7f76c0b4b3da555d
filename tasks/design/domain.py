"""The rows that a `domain` holds, of an analysis or of a reference survey."""

import pandas as pd

from ...errors import InputError


def in_domain(frame: pd.DataFrame, condition: str) -> pd.Series:
    """Whether each row meets the condition, which is null where a missing value leaves that unknown."""
    from ...data.sql.expressions import evaluate  # DuckDB is not imported for a fit that needs none

    inside = evaluate(frame, condition, "domain")
    if not inside.dropna().isin([True, False]).all():
        raise InputError(f"domain: '{condition}' must be true or false on each row, as in age >= 20.")
    return inside
