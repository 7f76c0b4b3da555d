"""Cox regression on a whole cohort whose expensive covariates were measured on part of it (Yiu 2021, chapter 2)."""
