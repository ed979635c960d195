"""What attributes say about stored values, in the many ways that producers have of saying it."""
