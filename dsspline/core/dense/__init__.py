"""Splines with a dense system: a kernel between the rows and q knots."""
