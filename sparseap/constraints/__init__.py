"""Constraints on a clustering, each in a file of its own."""

import pkgutil
from typing import Any

from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.solution import Step
from sparseap.ingest.inputs import Input
from sparseap.io.graph import Graph, Preference
from sparseap.options import RunOptions
from sparseap.runtime.context import Context

_CONSTRAINTS = {
    "min_similarity": "threshold:WithinLimit",
    "max_distance": "threshold:WithinLimit",
    "preference": "sites:Sites",
    "sites": "sites:Sites",
    "point_weights": "weights:Weighted",
    "no_singletons": "no_singletons:NoSingletons",
    "keep": "keep:Keep",
    "min_size": "sizes:Sizes",
    "max_size": "sizes:Sizes",
    "capacity": "capacity:Capacity",
    "demand": "capacity:Capacity",
    "must_link": "links:Links",
    "cannot_link": "links:Links",
    "distinct": "distinct:Distinct",
}
"""The module and class that each option calls for, in the order in which they apply."""


class Constraint:
    """A way in which the user's problem differs from the plain one.

    The methods are called in this order. Each changes nothing unless it is overridden.
    """

    @staticmethod
    def read_files(options: RunOptions) -> dict[str, Any]:
        """New values for those of its options that may name files, which a worker may not see."""
        return {}

    def __init__(self, options: RunOptions) -> None:
        self.options = options

    def transform(self, given: Input, context: Context) -> Input:
        """Change the graph, before it is loaded."""
        return given

    def default_preference(self, given: Input) -> Preference | None:
        """For a run that was given none."""
        return given.preference

    def require(self, needs: Requirements) -> Requirements:
        """Add to what the clusters must satisfy."""
        return needs

    def amend(self, steps: list[Step], graph: Graph) -> list[Step]:
        """Add steps of its own to the plan, or replace some."""
        return steps

    def recorded(self) -> dict[str, Any]:
        """What the options of the result should say, where that is not what was given."""
        return {}


def constraints_in(options: RunOptions) -> list[type[Constraint]]:
    defaults = {name: each.default for name, each in options.options.items()}
    places = [x for name, x in _CONSTRAINTS.items() if getattr(options, name) is not defaults[name]]
    return [pkgutil.resolve_name(f"{__name__}.{place}") for place in dict.fromkeys(places)]
