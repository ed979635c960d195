"""The steps that fitting, updating and validating share."""
