"""Building similarities from other data. Each function writes a new store, and returns its `info`.

`threads`, `client` and `workdir` are as for `cluster`, and so are the options that say how a text
file was saved: `encoding`, `delimiter`, `decimal`, `header` and `comments`.
"""

from sparseap.graph._links import ratings, routes
from sparseap.graph._tables import categories, exons, images, points
from sparseap.graph._text import sentences

__all__ = ["categories", "exons", "images", "points", "ratings", "routes", "sentences"]
