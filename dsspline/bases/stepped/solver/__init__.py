"""The equations of a window of time on one tile, and how they are solved."""
