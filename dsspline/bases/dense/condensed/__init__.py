"""Fits on knots from small cells that stand in for the rows."""
