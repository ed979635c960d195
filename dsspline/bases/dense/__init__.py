"""Fits on knots: a kernel at each of q rows, and a dense q × q solve."""
