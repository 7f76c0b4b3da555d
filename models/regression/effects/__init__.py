"""Sampling and adjusting a model together with its shrunk effects: those of splines and of groups."""
