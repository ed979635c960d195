"""Choosing the knots from the rows of the data."""
