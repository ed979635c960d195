"""Smooth supersaturated polynomial models."""
