"""What needs the covariance between distant places and steps: means, and joint draws."""
