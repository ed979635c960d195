"""The sparse spline: one piecewise-linear function for each node of a triangle mesh."""
