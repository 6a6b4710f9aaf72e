"""An exemplar serves no more demand than its capacity."""

import dataclasses
from typing import Any

import numpy as np

from sparseap.constraints import Constraint
from sparseap.engine.constrained.requirements import Requirements
from sparseap.errors import InputError
from sparseap.ingest.inputs import Input
from sparseap.options import RunOptions
from sparseap.readers.values import Listed, Words, amounts, parse_values, per_point
from sparseap.runtime.context import Context

CAPACITY = Words("capacity", "point", "id")
DEMAND = Words("demand", "point", "id")


class Capacity(Constraint):
    @staticmethod
    def read_files(options: RunOptions) -> dict[str, Any]:
        given = {words: getattr(options, words.value) for words in (CAPACITY, DEMAND)}
        return {
            words.value: parse_values(values, options.encoding, words)
            for words, values in given.items()
            if values is not None
        }

    def transform(self, given: Input, context: Context) -> Input:
        capacity, demand, points = self.options.capacity, self.options.demand, given.points
        if capacity is None:
            raise InputError("`demand` is what each point takes of a `capacity`: give that too")
        weights = given.graph.weights
        self._demand = weights.factors if weights else np.ones(points.size)
        if demand is not None:
            self._demand = amounts(demand, points, DEMAND, self._demand)
        if isinstance(capacity, Listed):  # Only the points that may be exemplars need one.
            capacity = per_point(capacity._replace(has_gaps=True), points, CAPACITY)
        self._capacity = np.broadcast_to(capacity, points.size)
        if np.any(self._capacity < 0):
            raise InputError(f"a capacity must be at least 0, not {np.nanmin(capacity):g}")
        return given

    def require(self, needs: Requirements) -> Requirements:
        return dataclasses.replace(needs, demand=self._demand, capacity=self._capacity)
