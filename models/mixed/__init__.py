"""Regressions with group terms: their weightings, their integrated likelihoods and their group effects."""
