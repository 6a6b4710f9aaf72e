"""Building similarities from other data.

Each function writes a new store: a folder of similarities that `sparseap.cluster` reads in place.
"""

from sparseap.graph._links import ratings, routes
from sparseap.graph._tables import categories, exons, images, points
from sparseap.graph._text import sentences

__all__ = ["categories", "exons", "images", "points", "ratings", "routes", "sentences"]
