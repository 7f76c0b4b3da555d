"""What is said in place of a finding whose own words would give a withheld value away."""

import pandas as pd

from . import estimates

_HIDDEN = "The figures are withheld."
WORDS = {
    "compares-unreliable": "it compares an unreliable estimate",
    "gives-withheld-away": "it would give a withheld estimate away",
    "events-withheld": "too few events, or too few rows without one",
    "misfit-withheld": f"The model's mean is far from the weighted mean, so check that it fits. {_HIDDEN}",
    "conflict-withheld": f"The prior of {{subject}} is at odds with the data. Check its units and source. {_HIDDEN}",
    "error-rates-withheld": "The share of positives of {subject} is outside what these error rates allow, so the "
    f"estimate lies against a bound. Check that the sensitivity and specificity apply to this population. {_HIDDEN}",
}


def discreet_reason(reason: str) -> str:
    """Why an estimate is unreliable, for a reader from whom it is withheld. "No events" would tell them 0%."""
    for code in ("no-events", "only-events"):
        reason = reason.replace(str(estimates.WORDS[code]), WORDS["events-withheld"])
    return reason


def discreet(reasons: pd.Series) -> pd.Series:
    """`discreet_reason` for a whole column of reasons."""
    return reasons.map(discreet_reason, na_action="ignore").astype(reasons.dtype)
