"""A regression's priors: borrowed from an earlier run, and checked."""
