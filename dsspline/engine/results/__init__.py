"""Lazy results: making them, and writing them from a cluster."""
