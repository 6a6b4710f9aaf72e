"""From what the user gives to a graph: edge lists, networks and tables of points."""
