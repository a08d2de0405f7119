"""What a GPU or TPU does with the library: whether it is right there, and how fast."""
