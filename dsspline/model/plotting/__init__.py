"""A model as a picture."""

from dsspline.model.plotting.picture import plot

__all__ = ["plot"]
