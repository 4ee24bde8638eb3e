"""One scan, from arrays to results."""
