"""Clusters have at least so many points, or at most so many."""

import dataclasses

from sparseap.constraints import Constraint
from sparseap.engine.constrained.requirements import Requirements


class Sizes(Constraint):
    def require(self, needs: Requirements) -> Requirements:
        min_size = max(needs.min_size, self.options.min_size or 1)
        return dataclasses.replace(needs, min_size=min_size, max_size=self.options.max_size)
