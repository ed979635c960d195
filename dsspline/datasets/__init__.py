"""Made-up data, and the test functions of the papers."""
