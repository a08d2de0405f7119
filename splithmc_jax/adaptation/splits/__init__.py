"""The splits that `sample` chooses among, and the exact transitions that tune them."""
