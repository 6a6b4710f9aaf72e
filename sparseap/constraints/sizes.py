"""Clusters have at least so many points, or at most so many."""

import dataclasses

from sparseap.constraints import Constraint
from sparseap.engine.constrained.requirements import Requirements


class Sizes(Constraint):
    def require(self, needs: Requirements) -> Requirements:
        options = self.options
        return dataclasses.replace(needs, min_size=options.min_size or 1, max_size=options.max_size)
