"""The plan stage: check every analysis, and make a self-contained job for each fit."""
