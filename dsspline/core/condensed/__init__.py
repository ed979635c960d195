"""Reducing rows to the moments of small cells, and cells to a few weighted points."""
