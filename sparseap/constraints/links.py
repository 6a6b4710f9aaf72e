"""Some pairs of points must share a cluster, and some must not."""

import dataclasses
from typing import Any

from sparseap.arrays import Int32
from sparseap.constraints import Constraint
from sparseap.engine.constrained.feasibility import check_links
from sparseap.engine.constrained.requirements import Requirements
from sparseap.ingest.inputs import Input
from sparseap.io.ids import PointIndex
from sparseap.options import PairOptions
from sparseap.readers.pairs import parse_pairs, ranks_of_pairs
from sparseap.runtime.context import Context


class Links(Constraint):
    @staticmethod
    def read_files(options: Any) -> dict[str, Any]:
        names = PairOptions.options
        return {name: parse_pairs(getattr(options, name), options.encoding, name) for name in names}

    def transform(self, given: Input, context: Context) -> Input:
        self._must_link, self._cannot_link = find_links(self.options, given.points)
        return given

    def require(self, needs: Requirements) -> Requirements:
        return dataclasses.replace(needs, must_link=self._must_link, cannot_link=self._cannot_link)


def find_links(options: PairOptions, points: PointIndex) -> tuple[Int32 | None, Int32 | None]:
    """The pairs that must be linked and those that cannot, once their files have been read."""
    must_link = ranks_of_pairs(options.must_link, points)
    cannot_link = ranks_of_pairs(options.cannot_link, points)
    if cannot_link is not None:
        check_links(points.ids, must_link, cannot_link)
    return must_link, cannot_link
