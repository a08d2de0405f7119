"""One program for sets of unequal sizes."""
