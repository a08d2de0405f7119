"""Checkpoint folders, the identity of a run, and `load`."""
