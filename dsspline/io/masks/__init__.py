"""Where a field exists: the sea, the land, cells of a grid, or polygons."""
