"""When to write a checkpoint, and which one a run may resume from."""

import dataclasses
import time
from typing import Any, Protocol

from sparseap.arrays import Float64
from sparseap.engine.messages import Verdict
from sparseap.engine.problem import Problem
from sparseap.engine.stopping import Course, Tally
from sparseap.errors import InputError
from sparseap.io import checkpoints
from sparseap.io.checkpoints import Checkpoint, SavedPart
from sparseap.io.documents import DamageError
from sparseap.io.files import Location, reason
from sparseap.kernels.costs import Costs
from sparseap.kernels.hashing import hash_rows, hash_values
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.runtime.base import PerBlock

_SHARE = 0.07
"""Of the time spent iterating, at most this goes to checkpoints."""
_FIRST_GUESS = 0.01, 1e-7
"""Seconds per checkpoint and per slot of a thread, until one has been timed."""
_DECISIVE = ("damping", "convergence_iter", "tol", "seed", "method", "temperature", "no_singletons")
"""The options that steer the iterations. The others may change when a run resumes."""
_MOST_DAMAGED = 5


class Passing(Protocol):
    """The messages of a run, by any rule. `Messages` documents the methods."""

    slots_per_thread: int

    def reset(self) -> None: ...
    def save(self, folder: Location, heads: bool) -> list[SavedPart | OSError]: ...
    def restore(self, checkpoint: Checkpoint, dampings: list[float]) -> None: ...
    def rehearse(self) -> None: ...
    def advance(self, iterations: range, damping: float, since: int) -> Tally: ...
    def verdict(self, since: int) -> PerBlock[Verdict]: ...


class Checkpoints:
    """The checkpoints of one run. They are `lasting` if the user asked for them."""

    def __init__(self, root: Location, options: Options, lasting: bool) -> None:
        self.lasting = lasting
        self.resumed_from: int | None = None
        """Where an earlier run left off."""
        self.iteration = 0
        """Of the latest one."""
        self.root = self._top = root
        self._options = options
        self._run: dict[str, Any] = {name: getattr(options, name) for name in _DECISIVE}
        self._latest: Location | None = None
        self._damaged: set[str] = set()
        self._visited: set[str] = set()
        self._cost = self._spent = self._iterated = 0.0
        self._find()  # Other options are refused before any work is done.

    def enter(self, name: str) -> None:
        """Where messages are passed several times, each time has a folder of its own."""
        self.root = self._top / name
        self.iteration = 0
        self.root.make_folder()

    def identify(self, problem: Problem) -> None:
        """Take the fingerprints of the graph and its preferences, while the rows are loaded."""
        blocks = problem.blocks
        graph = problem.blocks.graph
        hashes = blocks.runtime.collect(
            _fingerprints, blocks.rows, problem.costs, problem.preference, blocks.starts
        )
        edges, preferences = map(sum, zip(*hashes, strict=True))
        self._run["graph"] = f"{graph.n_points} points, {graph.n_edges} edges, hash {edges:x}"
        self._run["preference"] = f"hash {preferences:x}"

    def restore(self, messages: Passing) -> Course:
        """Set `messages` to the latest whole checkpoint, or to the beginning."""
        fresh = self.root.path not in self._visited
        while checkpoint := self._find():
            course = Course(**checkpoint.course)
            try:
                messages.restore(checkpoint, course.dampings)
            except DamageError as error:
                self._pass_over(checkpoint.folder, error)
                continue
            if fresh:
                self.resumed_from = course.iteration
            break
        else:
            course = Course()
            messages.reset()
        if fresh:
            messages.rehearse()
            self._cost = _FIRST_GUESS[0] + _FIRST_GUESS[1] * messages.slots_per_thread
        self._latest = checkpoint.folder if checkpoint else None
        self.iteration = course.iteration
        self._visited.add(self.root.path)
        return course

    def is_due(self, iteration: int, seconds: float) -> bool:
        """Called after each batch of iterations, with the time that it took."""
        self._iterated += seconds
        if every := self._options.checkpoint_every:
            return iteration % every == 0
        return self._spent + self._cost <= _SHARE * self._iterated

    def save(self, messages: Passing, course: Course, reload: bool) -> Course:
        """A failure is only a warning: the run goes on, and the last checkpoint stays.

        Dask remembers every task behind a result. `reload` replaces the messages by tasks that
        only read the files, so that it can forget them.
        """
        if course.iteration == self.iteration:
            return course
        report(f"Writing a checkpoint of iteration {course.iteration}")
        started = time.monotonic()
        checkpoints.prune(self.root, keep=self._latest)
        try:
            folder = checkpoints.new_folder(self.root, course.iteration)
            parts = list(map(_written, messages.save(folder, heads=not course.settled)))
            checkpoints.commit(Checkpoint(folder, self._run, dataclasses.asdict(course), parts))
        except OSError as error:
            checkpoints.prune(self.root, keep=self._latest)
            warn(f"cannot write a checkpoint to {self.root}: {reason(error)}")
        else:
            self._latest = folder
            self.iteration = course.iteration
            course = self.restore(messages) if reload else course
        self._cost = time.monotonic() - started
        self._spent += self._cost
        return course

    def _find(self) -> Checkpoint | None:
        for folder in checkpoints.committed(self.root):
            if folder.path not in self._damaged:
                try:
                    return self._checked(checkpoints.open_checkpoint(folder))
                except DamageError as error:
                    self._pass_over(folder, error)
        return None

    def _pass_over(self, folder: Location, error: DamageError) -> None:
        self._damaged.add(folder.path)
        if len(self._damaged) > _MOST_DAMAGED:
            raise InputError(f"the storage of {self.root} keeps damaging checkpoints") from error
        warn(str(error))

    def _checked(self, checkpoint: Checkpoint) -> Checkpoint:
        remedy = "remove it, or choose another --checkpoint"
        for name, mine in self._run.items():
            if (theirs := checkpoint.run.get(name, getattr(Options, name, None))) != mine:
                raise InputError(
                    f"the checkpoint {self.root} belongs to a run with another {name} "
                    f"({_shown(theirs)}, not {_shown(mine)}): {remedy}"
                )
        if (iteration := Course(**checkpoint.course).iteration) > self._options.max_iter:
            raise InputError(
                f"the checkpoint {self.root} is at iteration {iteration}, "
                f"beyond max_iter ({self._options.max_iter}): {remedy}"
            )
        return checkpoint


def _written(part: SavedPart | OSError) -> SavedPart:
    if isinstance(part, OSError):
        raise part
    return part


def _fingerprints(rows: Rows, costs: Costs, preference: Float64, start: int) -> tuple[int, int]:
    return hash_rows(rows, costs.rank, start), hash_values(preference, costs.rank)


def _shown(value: object) -> str:
    return "the default" if value is None else str(value)
