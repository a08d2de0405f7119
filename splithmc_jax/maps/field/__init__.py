"""Fit the field layer from values and gradients alone. All of it is float64 NumPy on the host."""
