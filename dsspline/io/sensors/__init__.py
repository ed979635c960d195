"""Several sensors as one source: their names, their blocks, and the corrections to their rows."""
