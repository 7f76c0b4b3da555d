"""A regression's linear predictors, its likelihood and its mean response."""
