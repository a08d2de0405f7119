"""What a run returns: the result, its summary, its warnings and its form for ArviZ."""
