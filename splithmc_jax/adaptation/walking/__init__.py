"""The host's loop over the stages. It decides only what changes shapes, and when to stop."""
