"""Flag proportions that are too uncertain to present, by the NCHS Data Presentation Standards for Proportions.

The standards (Parker and others 2017) send some of these cases for review and suppress others. Here all are flagged.
"""

import numpy as np
from scipy.special import betaincinv, stdtrit

LEAST_EFFECTIVE_N = 30
WIDE, NARROW, RELATIVELY_WIDE = 0.30, 0.05, 1.30
LEAST_DF = 8


def few_psus_factor(rows: float, df: float) -> float:
    """By how much few degrees of freedom shrink an effective sample size."""
    return min(float(stdtrit(max(rows - 1, 1), 0.975) / stdtrit(df, 0.975)) ** 2, 1.0)


def korn_graubard(estimate: float, effective: float) -> tuple[float, float]:
    """Clopper and Pearson's 95% interval at an effective sample size (Korn and Graubard 1998)."""
    events, others = estimate * effective, (1 - estimate) * effective
    low = betaincinv(events, others + 1, 0.025) if events > 0 else 0.0
    return float(low), float(betaincinv(events + 1, others, 0.975)) if others > 0 else 1.0


def why_unreliable(estimate: float, se: float, df: int, rows: float, events: float) -> str | None:
    """`se` is NaN where the design has no degrees of freedom."""
    mixed = 0 < events < rows
    estimate = float(np.clip(estimate, 0, 1)) if mixed or not rows else events / rows
    effective = estimate * (1 - estimate) / se**2 if mixed and se > 0 else rows
    low, high = korn_graubard(estimate, min(rows, effective * few_psus_factor(rows, df))) if df else (np.nan, np.nan)
    width = high - low
    reasons = {
        f"effective n under {LEAST_EFFECTIVE_N}": min(rows, effective) < LEAST_EFFECTIVE_N,
        f"interval width of {WIDE:.2f} or more": width >= WIDE,
        f"interval width over {RELATIVELY_WIDE:.0%} of the estimate": NARROW < width < WIDE
        and width > RELATIVELY_WIDE * estimate,
        f"df under {LEAST_DF}": df < LEAST_DF,
        "no events": events == 0,
        "events on every row": events == rows > 0,
    }
    return "; ".join(reason for reason, found in reasons.items() if found) or None
