"""What earlier releases stored, and how it is brought up to date."""
