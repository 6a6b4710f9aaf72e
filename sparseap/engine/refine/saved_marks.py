"""The state of a loop that is only a mark for each point."""

from typing import NamedTuple

from sparseap.arrays import Bool
from sparseap.io.files import Location
from sparseap.io.runs.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.runtime.blocks import Blocks
from sparseap.runtime.per_block import Marks, View


class _MarkedPoints(NamedTuple):
    marked: Bool


class SavedMarks:
    """See `Resumable`."""

    def __init__(self, blocks: Blocks, start: Marks) -> None:
        self.blocks = blocks
        self.size = blocks.graph.n_points
        self.marks = start
        self._start = start

    def reset(self) -> None:
        self.marks = self._start

    def save(self, folder: Location, progress: object) -> list[SavedPart | OSError]:
        points = View(_MarkedPoints, self.marks)
        return self.blocks.collect(try_write_part, folder, self.blocks.starts, points)

    def restore(self, checkpoint: Checkpoint, progress: object) -> None:
        blocks = self.blocks
        saved = View(checkpoint.read_points, blocks.starts, blocks.stops, _MarkedPoints)
        self.marks = blocks.marks(saved.field("marked"))
