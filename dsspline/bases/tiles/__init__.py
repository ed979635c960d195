"""Meshes solved in overlapping tiles, on the workers, over coarser meshes."""
