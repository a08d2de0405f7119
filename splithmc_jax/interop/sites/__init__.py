"""Run a NumPyro model: read its sites, sum the discrete ones out, and draw them again."""
