"""From a table of points to edges."""
