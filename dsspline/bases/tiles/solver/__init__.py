"""The equations of each tile, and the cycles in which all are solved."""
