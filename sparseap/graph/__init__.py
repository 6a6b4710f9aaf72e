"""Building similarities from other data.

Each function writes a new store: a folder of similarities that `sparseap.cluster` reads in place.
"""

from sparseap.graph._categories import categories
from sparseap.graph._exons import exons
from sparseap.graph._images import images
from sparseap.graph._ratings import ratings
from sparseap.graph._routes import routes
from sparseap.graph._sentences import sentences
from sparseap.ingest.points import points

__all__ = ["categories", "exons", "images", "points", "ratings", "routes", "sentences"]
