"""The stages of warm-up, as pure functions of fixed shapes. Each runs in NumPy or in JAX."""
