"""The edge of a mask as a barrier on a mesh."""
