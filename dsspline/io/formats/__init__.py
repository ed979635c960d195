"""The formats of granules: each file opens as a catalog and its stored arrays."""
