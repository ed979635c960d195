"""Where each value lies: stored positions, projections and tie points."""
