"""Making stores: from edge lists, and from models that give their chunks."""
