"""Sum out a NumPyro model's discrete sites, and draw them again given the data."""
