"""From the data and `make_target` to the programs that the sets share."""
