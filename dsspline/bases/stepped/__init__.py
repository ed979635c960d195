"""Maps through time: one mesh at every step, with parts that last, decay and are new."""
