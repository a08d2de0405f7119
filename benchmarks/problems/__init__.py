"""The posteriors that the benchmarks sample, and where their data come from."""
