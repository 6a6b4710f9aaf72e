"""When to write a checkpoint, and which one to resume from.

Each long loop of a run has a `Series` of checkpoints in a folder of its own: the messages at each
preference, each search and each bound.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
import time
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

from sparseap import legacy
from sparseap.arrays import Bool
from sparseap.engine.problem import Problem
from sparseap.engine.stopping import History
from sparseap.errors import InputError, StateLostError, StoppedError
from sparseap.io import checkpoints
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.documents import DamageError
from sparseap.io.files import Location, locate, reason
from sparseap.kernels.hashing import hash_rows, hash_values
from sparseap.legacy import PointOrder
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.runtime.blocks import Blocks
from sparseap.runtime.context import Context
from sparseap.runtime.per_block import Mask, View

T = TypeVar("T")
Progress = TypeVar("Progress")
Progress_contra = TypeVar("Progress_contra", contravariant=True)


_FIRST_OF_SEVERAL = "first-preference"
"""Where messages are passed several times, the folder for the first."""

_SHARE = 0.07
"""Of the time spent iterating, at most this goes to checkpoints, unless workers are being lost."""
_GUESSED_SECONDS = 0.01
_GUESSED_SECONDS_PER_VALUE = 1e-7
"""What a checkpoint takes, until one has been timed."""
_DECISIVE = ("damping", "convergence_iter", "tol", "seed", "method", "temperature", "no_singletons")
"""The options that steer the iterations. The others may change when a run resumes."""
_OF_REFINEMENT = re.compile(r"[a-z]+-[0-9a-f]{16}")
_MOST_DAMAGED = 5
_REMEDY = "remove it, or choose another `checkpoint`"


class Resumable(Protocol[Progress_contra]):
    """What the hosts hold of a loop."""

    blocks: Blocks
    size: int
    """About how many values a checkpoint has."""

    def reset(self) -> None: ...

    def save(self, folder: Location, progress: Progress_contra) -> list[SavedPart | OSError]: ...

    def restore(self, checkpoint: Checkpoint, progress: Progress_contra) -> None: ...


class OnlyMasks:
    """For a loop of which the hosts hold nothing. It saves the masks that are in its progress."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.size = blocks.graph.n_points

    def reset(self) -> None:
        pass

    def save(self, folder: Location, progress: Any) -> list[SavedPart | OSError]:
        masks = _masks_in(progress)
        blocks = self.blocks
        return blocks.collect(_write_masks, folder, blocks.starts, list(masks), *masks.values())

    def restore(self, checkpoint: Checkpoint, progress: Any) -> None:
        blocks = self.blocks
        for name in _masks_in(progress):
            saved = View(checkpoint.read_column, blocks.starts, blocks.stops, name)
            setattr(progress, name, blocks.mask(saved))


@dataclasses.dataclass
class Pace:
    """In seconds, for the whole run."""

    cost: float = 0
    """Of the next checkpoint."""
    saving: float = 0
    working: float = 0
    unsaved: float = 0

    def is_due(self, losses: int) -> bool:
        """Where workers are lost, the best interval is known from how often (Young 1974)."""
        if losses and self.unsaved**2 >= 2 * self.cost * self.working / losses:
            return True
        return self.saving + self.cost <= _SHARE * self.working


class Checkpoints:
    """Those of one run, in `root` if there is one. They are `lasting` if the user asked for them.

    As a context, it tells a user who interrupts the run how to go on.
    """

    def __init__(self, root: Location | None = None, options: Options | None = None) -> None:
        self.options = options = options or Options()
        self.lasting = bool(root and options.checkpoint is not None)
        self.outlast_workers = True
        """If not, they serve only to move blocks to workers that join."""
        self.pace = Pace()
        self.latest: str | None = None
        """How far the latest checkpoint has got, in words."""
        self._root = root
        self._folder = ""
        self._graph: str | None = None
        self._series: dict[str, Series] = {}
        self._of_messages: list[Series] = []
        self.point_order: PointOrder = point_order_in(root) if root else "sorted"
        self._messages_in("").find()  # Other options are refused before any work is done.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, KeyboardInterrupt) and self.lasting and self.latest:
            error.add_note(f"run it again to resume from {self.latest}")

    @property
    def resumed_from(self) -> int | None:
        """The iteration at which an earlier run had left the messages."""
        found = [each.resumed_from for each in self._of_messages if each.resumed_from is not None]
        return found[-1] if found else None

    def keep_choice(self, chosen: float) -> float:
        """The preference that has just been `chosen`, unless a checkpoint has its own."""
        series = self._messages_in("")
        recorded = checkpoint.run if (checkpoint := series.find()) else {"chosen": chosen}
        if "chosen" in recorded:
            series.run["chosen"] = chosen = recorded["chosen"]
        return chosen

    def enter(self, shift: float, is_first: bool) -> None:
        """Where messages are passed at several preferences, each has a folder of its own.

        The first always has the same, so that another graph is noticed.
        """
        self._folder = _FIRST_OF_SEVERAL if is_first else f"preference_{shift!r}"

    def of_messages(self, problem: Problem) -> "Series":
        series = self._messages_in(self._folder)
        if self.lasting:
            series.run |= self._fingerprints(problem)
        self._of_messages.append(series)
        return series

    def of_refinement(self, kind: str, problem: Problem, start: Mask, *details: object) -> "Series":
        """The folder is named after all that the outcome depends on, so none can be mistaken."""
        if self._root is None:
            return Series(self, None, f"{kind} step")
        inputs = self._fingerprints(problem), problem.seed, problem.fixed_k, problem.scale, details
        digest = hashlib.sha256(repr(inputs).encode())
        digest.update(start.bits.data)
        name = f"{kind}-{digest.hexdigest()[:16]}"
        series = self._series.setdefault(name, Series(self, self._root / name, f"{kind} step"))
        series.run |= legacy.order_record(self.point_order, of_messages=False)
        return series

    def _messages_in(self, name: str) -> "Series":
        if name not in self._series:
            folder = self._root / name if self._root and name else self._root
            series = self._series[name] = Series(self, folder, "iteration", self._check_length)
            series.run = {option: getattr(self.options, option) for option in _DECISIVE}
            if folder:
                series.run |= legacy.order_record(self.point_order, of_messages=True)
        return self._series[name]

    def _check_length(self, checkpoint: Checkpoint) -> None:
        if (iteration := History(**checkpoint.progress).iteration) > self.options.max_iter:
            raise InputError(
                f"the checkpoint {checkpoint.folder.parent} is at iteration {iteration}, "
                f"beyond `max_iter` ({self.options.max_iter}): {_REMEDY}"
            )

    def _fingerprints(self, problem: Problem) -> dict[str, Any]:
        """That of the graph takes a pass over the edges, and matters only to a later run."""
        blocks = problem.blocks
        graph = blocks.graph
        if self.lasting and not self._graph:
            edges = sum(blocks.collect(hash_rows, blocks.rows, blocks.ranks, blocks.starts))
            self._graph = f"{graph.n_points} points, {graph.n_edges} edges, hash {edges:x}"
        preferences = sum(blocks.collect(hash_values, problem.preference, blocks.ranks))
        return {"graph": self._graph, "preference": f"hash {preferences:x}"}


class Series:
    """The checkpoints of one loop. With no `folder` it writes none."""

    def __init__(
        self,
        owner: Checkpoints,
        folder: Location | None,
        unit: str,
        check: Callable[[Checkpoint], None] = lambda checkpoint: None,
    ) -> None:
        self.run: dict[str, Any] = {}
        """What a checkpoint must have in common with this run."""
        self.resumed_from: int | None = None
        self._owner = owner
        self._folder = folder
        self._unit = unit
        self._check = check
        self._latest: Location | None = None
        self._saved_at = 0
        self._damaged: set[str] = set()
        self._is_fresh = True
        self._stepped_at = 0.0

    def resumable(
        self,
        loop: Callable[[Progress, Callable[[], None]], T],
        start: Callable[..., Progress],
        state: Resumable[Progress],
    ) -> T:
        """Run `loop` from the latest whole checkpoint, and again whenever a lost worker ends it.

        The loop is given its progress, to update in place, and a function to call after each step,
        which saves it if that is due. A request to stop waits for that call. `start` makes the
        progress: a dataclass that counts in `iteration`, with fields that are masks or fit for
        JSON.
        """
        lasting = self._owner.lasting
        while True:
            with contextlib.suppress(StateLostError):
                progress = self._restore(state, start)
                self._stepped_at = time.monotonic()
                with (
                    state.blocks.runtime.interrupts.held() if lasting else contextlib.nullcontext()
                ):
                    outcome = loop(progress, functools.partial(self._save_if_due, state, progress))
                    if lasting:
                        self._save(state, progress)
                return outcome

    def find(self) -> Checkpoint | None:
        for folder in checkpoints.committed(self._folder) if self._folder else []:
            if folder.path not in self._damaged:
                try:
                    return self._checked(checkpoints.open_checkpoint(folder))
                except DamageError as error:
                    self._pass_over(folder, error)
        return None

    def _save_if_due(self, state: Resumable[Any], progress: Any) -> None:
        """Also saves ahead of anything that would lose the state."""
        if self._folder is None:
            return

        runtime = state.blocks.runtime
        pace = self._owner.pace
        seconds = time.monotonic() - self._stepped_at
        pace.working += seconds
        pace.unsaved += seconds
        stopping = runtime.interrupts.pending and self._owner.lasting
        moving = not stopping and runtime.has_grown()
        losing = runtime.losses > runtime.losses_at_checkpoint
        if every := self._owner.options.checkpoint_every:
            due = progress.iteration // every > self._saved_at // every
        else:
            due = self._owner.outlast_workers and pace.is_due(runtime.losses)
        if due or losing or moving or stopping:
            self._save(state, progress)
        if stopping:
            raise StoppedError("interrupted")
        if moving and self._saved_at == progress.iteration:
            runtime.regroup()
        self._stepped_at = time.monotonic()

    def _restore(self, state: Resumable[Any], start: Callable[..., Any]) -> Any:
        while checkpoint := self.find():
            progress = start(**checkpoint.progress)
            try:
                state.restore(checkpoint, progress)
                break
            except DamageError as error:
                self._pass_over(checkpoint.folder, error)
        else:
            progress = start()
            state.reset()
        self._note_saved(checkpoint.folder if checkpoint else None, progress.iteration)
        if self._is_fresh:
            self.resumed_from = progress.iteration if checkpoint else None
            per_thread = state.size / state.blocks.runtime.threads
            self._owner.pace.cost = _GUESSED_SECONDS + _GUESSED_SECONDS_PER_VALUE * per_thread
        if self._folder and (checkpoint or not self._is_fresh):
            report(f"Going on from {self._unit} {progress.iteration}")
        self._is_fresh = False
        return progress

    def _save(self, state: Resumable[Any], progress: Any) -> None:
        """A failure is only a warning: the run goes on, and the last checkpoint stays."""
        assert self._folder
        if progress.iteration == self._saved_at:
            return
        report(f"Writing a checkpoint of {self._unit} {progress.iteration}")
        started = time.monotonic()
        checkpoints.prune(self._folder, keep=self._latest)
        try:
            folder = checkpoints.new_folder(self._folder, progress.iteration)
            parts = list(map(_written, state.save(folder, progress)))
            masks = _masks_in(progress)
            rest = {name: value for name, value in vars(progress).items() if name not in masks}
            checkpoints.commit(Checkpoint(folder, self.run, rest, parts))
        except OSError as error:
            checkpoints.prune(self._folder, keep=self._latest)
            warn(f"cannot write a checkpoint to {self._folder}: {reason(error)}")
        else:
            self._note_saved(folder, progress.iteration)
            state.blocks.runtime.losses_at_checkpoint = state.blocks.runtime.losses
        pace = self._owner.pace
        pace.cost = time.monotonic() - started
        pace.saving += pace.cost
        pace.unsaved = 0

    def _note_saved(self, folder: Location | None, iteration: int) -> None:
        self._latest = folder
        self._saved_at = iteration
        if folder:
            self._owner.latest = f"{self._unit} {iteration}"

    def _pass_over(self, folder: Location, error: DamageError) -> None:
        self._damaged.add(folder.path)
        if len(self._damaged) > _MOST_DAMAGED:
            raise InputError(f"the storage of {self._folder} keeps damaging checkpoints") from error
        warn(str(error))

    def _checked(self, checkpoint: Checkpoint) -> Checkpoint:
        for name, mine in self.run.items():
            if (theirs := checkpoint.run.get(name, getattr(Options, name, None))) != mine:
                what = name if name == "graph" else f"`{name}`"
                raise InputError(
                    f"the checkpoint {self._folder} belongs to a run with another {what} "
                    f"({_shown(theirs)}, not {_shown(mine)}): {_REMEDY}"
                )
        self._check(checkpoint)
        return checkpoint


def open_checkpoints(context: Context, options: Options) -> Checkpoints:
    """A cluster needs them even unasked, to survive the loss of a worker."""
    root = None
    if options.checkpoint is not None:
        root = locate(options.checkpoint)
        context.share_folder(root, f"the checkpoint folder {root}", private=True)
    elif not context.is_local:
        root = context.new_folder()
    elif options.checkpoint_every is not None:
        raise InputError("`checkpoint_every` needs a folder to write to: give `checkpoint`")
    opened = Checkpoints(root, options.only(Options))
    opened.outlast_workers = opened.lasting or not context.has_files_on_workers
    return context.enter_context(opened)


def point_order_in(root: Location) -> PointOrder:
    """That of the checkpoints which are there. Those of messages say the most, and go first."""
    others = sorted(name for name in root.children() if _OF_REFINEMENT.fullmatch(name))
    for place in root, *(root / name for name in (_FIRST_OF_SEVERAL, *others)):
        for folder in checkpoints.committed(place):
            with contextlib.suppress(DamageError):
                return legacy.point_order_of(checkpoints.open_checkpoint(folder).run)
    return "sorted"


def _masks_in(progress: Any) -> dict[str, Mask]:
    return {name: value for name, value in vars(progress).items() if isinstance(value, Mask)}


def _write_masks(
    folder: Location, start: int, names: list[str], *masks: Bool
) -> SavedPart | OSError:
    return try_write_part(folder, start, dict(zip(names, masks, strict=True)))


def _written(part: SavedPart | OSError) -> SavedPart:
    if isinstance(part, OSError):
        raise part
    return part


def _shown(value: object) -> str:
    return "the default" if value is None else str(value)
