"""The steps that a fit of several sensors adds: their biases, their noise and their thinning."""
