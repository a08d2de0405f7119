"""What `sample_many` returns."""
