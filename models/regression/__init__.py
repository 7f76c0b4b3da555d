"""Regressions by the pseudo-posterior: from a formula to coefficients, margins, curves, tests and checks."""
