"""Tests of a regression's terms, checks of its fit, and comparisons with other models."""
