"""The release number, read by the build and compared across a cluster."""

__version__ = "0.2.0"
