"""Posteriors from moment conditions instead of a likelihood: BETEL and ETBB (Yiu 2021, chapters 3 and 4)."""
