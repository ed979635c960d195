"""Choosing the knots among the rows."""
