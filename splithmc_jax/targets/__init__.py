"""What the sampler knows of a target: its `Problem`, and snapshots of its functions."""
