"""Read and check the user's data. Nothing here knows of a likelihood."""
