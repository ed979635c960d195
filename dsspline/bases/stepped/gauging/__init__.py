"""Estimating the sizes and time scales of the parts, from small patches of the record."""
