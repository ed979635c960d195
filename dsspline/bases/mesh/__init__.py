"""Fits on a triangle mesh, with a sparse solve."""
