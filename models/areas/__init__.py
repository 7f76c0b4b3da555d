"""Small-area estimates: the area-level model, and a regression poststratified over a population."""
