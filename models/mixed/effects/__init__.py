"""The effect of each group, and the sampling error that the design gives it."""
