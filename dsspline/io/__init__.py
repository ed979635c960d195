"""All that is read: granules, arrays and tables."""
