"""Checkpoint folders: their files, the identity of a run, and `load`."""
