"""A warm-up of fixed shapes, with no callback and no exception, so that it traces."""
