"""Run compiled kernels in chunks, on any devices. Nothing here knows a method by name."""
