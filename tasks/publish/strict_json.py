"""Values as a manifest may hold them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...redaction import redacted


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN or infinity, and without the secrets of addresses."""
    if isinstance(value, str):
        return redacted(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
