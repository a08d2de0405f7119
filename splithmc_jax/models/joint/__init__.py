"""Regressions with more than coefficients: a parameter of the family, group effects, or both."""
