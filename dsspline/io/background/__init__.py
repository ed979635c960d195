"""A gridded first guess: opening it, its values at points, and the rows less those values."""
