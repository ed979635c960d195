"""Products that a TOML file describes, and that each run brings up to date."""
