"""Findings about the models of an exposure."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {
    "constant-terms-left-out": "{subject} does not vary in this subgroup, so its model leaves that out.",
    "quantile-groups-empty": "analysis '{analysis}': so many rows share a value of '{variable}' that the quantile "
    "groups are of unequal size, and {subject} has no rows. Ask for fewer `quantiles`, or make groups in `derive`.",
    "exposure-without-curve": "analysis '{analysis}': so many rows share a value of '{subject}' that a spline has no "
    "three different knots, and there is no curve. Write `curve: false` under `exposure`.",
}
