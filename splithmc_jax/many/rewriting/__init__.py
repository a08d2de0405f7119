"""Traced functions, rewritten to run fast in a batch, or on sets of other sizes."""
