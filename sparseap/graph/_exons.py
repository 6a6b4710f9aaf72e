"""Probes along a genome, which genes join by a shared profile (Dueck 2009, section 5.2).

Point 0 is the background, which stands for DNA that is not transcribed. Probe j is point j + 1.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp, softmax

from sparseap.arrays import Array, Bool, Float64, Int32, Int64
from sparseap.errors import InputError
from sparseap.graph._formula import Builder, Formula, Slab
from sparseap.ingest.points import open_table
from sparseap.ingest.stores import chunks_from, describe_store, new_store, write_store
from sparseap.io.features import dense
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.options import BuildOptions, Columns, PathLike, TableOptions
from sparseap.progress import report
from sparseap.readers.cells import value_of
from sparseap.readers.points import PointBatch, PointSource
from sparseap.readers.roles import Choice
from sparseap.signatures import Heading, OptionGroup, finite, like, option, takes_two, whole

SENSITIVITY = 0.025, 40.0
"""The bounds on the factor between two probes' levels."""
_FINEST = 1e-6
"""The least noise, as a share of the highest level. A perfect fit would be infinitely likely."""
_RUNS, _RUN = 32, 512
"""The background is fitted to runs of probes that are spread over the genome."""
_UNAIDED = 0.9

_COMPONENTS, _ROWS_PER_DIMENSION = 8, 20
"""At most so many components, each with at least so many rows for every dimension."""
_ITERATIONS, _SETTLED = 100, 1e-3

BACKGROUND = "background"
_FEWEST_TISSUES = 3
"""A scale and an offset fit any two perfectly."""
_LEVELS = 1e-100, 1e100
"""The highest level lies within these, so that squares are neither 0 nor infinite."""


class Probes(Protocol):
    @property
    def count(self) -> int: ...

    @property
    def highest(self) -> float:
        """Of the levels' sizes. It bounds the offset and the noise."""

    def read(self, start: int, stop: int) -> tuple[Float64, Array]:
        """The levels (probes, tissues), and a number for each probe's chromosome."""


class ExonModel(OptionGroup):
    window: int = option(100, whole())
    """How many probes away from a probe its exemplar may lie."""
    decay: float = option(0.05, finite(0, above=True))
    """How much a similarity falls with each probe of distance."""
    cost: float = option(8.0, finite())
    """The cost of a gene: how far a probe's preference lies below its similarity to the background.
    Higher gives fewer genes, and surer ones."""
    fit_cost: float | None = option(None, finite())
    """What is taken off each similarity between probes, to pay for fitting a scale, an offset and
    the noise. By default it is estimated from the data, and the summary shows it."""


class Exons(Formula):
    """Equation 5.1. A probe that is the same in every tissue can only be background."""

    def __init__(self, probes: Probes, model: ExonModel) -> None:
        """`fit_cost` is minus the log of the paper's p(y, z, sigma), a constant it leaves open.

        Any probe is likelier with its own offset and noise than under the mixture, so with no such
        cost most would join a gene. By default it cancels that gain for nine probes in ten.
        """
        self.n_points = probes.count + 1
        self._probes = probes
        self._highest = probes.highest
        self._window = min(model.window, probes.count)
        self._decay = model.decay
        self._cost = model.cost
        step = max(_RUN, probes.count // _RUNS)
        runs = (
            probes.read(at, min(at + _RUN, probes.count)) for at in range(0, probes.count, step)
        )
        sample = np.concatenate([levels[_varies(levels)] for levels, _ in runs])
        if not len(sample):
            raise InputError("the probes are the same in every tissue")
        self._background = fit_mixture(sample, (_FINEST * self._highest) ** 2)
        if (fit_cost := model.fit_cost) is None:
            alone = self._log_likelihood(sample.var(axis=1), sample.shape[1])
            fit_cost = float(np.quantile(alone - self._background.log_density(sample), _UNAIDED))
        self.fit_cost = fit_cost

    @property
    def width(self) -> int:
        return 2 * self._window + 2

    def slab(self, points: Int32) -> Slab:
        window = self._window
        levels, chromosome = self._around(int(points[0]) - 1, int(points[-1]))
        own = slice(window, -window)
        distance = np.arange(-window, window + 1)
        prior = math.log(self._decay) - self._decay * np.abs(distance) - self.fit_cost
        usable = np.where(_varies(levels), chromosome, np.nan)
        near = sliding_window_view(usable, len(distance)) == usable[own, None]
        background = self._background.log_density(levels[own])

        similarities = np.full((len(points), self.width), -np.inf, np.float32)
        np.copyto(similarities[:, 1:], prior + self._fits(levels), where=near)
        similarities[:, 0] = background
        candidates = np.add.outer(points, np.append(0, distance))
        candidates[:, 0] = 0
        preference = np.where(_varies(levels[own]), background - self._cost, -np.inf)
        return Slab(similarities, candidates, np.where(points == 0, np.inf, preference))

    def _around(self, start: int, stop: int) -> tuple[Float64, Array]:
        """With a window on either side. Beyond the genome's ends the probes are flat."""
        start = start - self._window
        stop = stop + self._window
        count = self._probes.count
        levels, chromosome = self._probes.read(max(start, 0), min(stop, count))
        margins = max(-start, 0), max(stop - count, 0)
        return np.pad(levels, (margins, (0, 0))), np.pad(chromosome, margins)

    def _fits(self, levels: Float64) -> Float64:
        """The log-likelihood of each probe x as y times a probe k nearby, plus z, plus noise.

        The error is convex, so the best z is the free one moved into its bounds, and y follows.
        """
        own = slice(self._window, -self._window)
        size = self.width - 1
        tissues = levels.shape[1]
        mean = levels.mean(axis=1)
        variance = levels.var(axis=1)
        centred = levels - mean[:, None]
        nearby = sliding_window_view(centred, size, axis=0)
        covariance = np.einsum("it,itk->ik", centred[own] / tissues, nearby)
        mean_k = sliding_window_view(mean, size)
        variance_k = sliding_window_view(np.where(variance > 0, variance, 1), size)

        y = np.clip(covariance / variance_k, *SENSITIVITY)
        z = mean[own, None] - y * mean_k
        i, k = beyond = np.nonzero(np.abs(z) > self._highest)
        rest = mean[own][i] - np.copysign(self._highest, z[beyond])
        tilted = (covariance[i, k] + rest * mean_k[i, k]) / (variance_k[i, k] + mean_k[i, k] ** 2)
        y[beyond] = np.clip(tilted, *SENSITIVITY)
        error = variance[own, None] + y * (y * variance_k - 2 * covariance)
        error[beyond] += (rest - y[beyond] * mean_k[beyond]) ** 2
        return self._log_likelihood(error, tissues)

    def _log_likelihood(self, mean_square: Float64, tissues: int) -> Float64:
        noise = np.clip(mean_square, (_FINEST * self._highest) ** 2, self._highest**2)
        log_likelihood: Float64 = -tissues / 2 * (np.log(2 * np.pi * noise) + mean_square / noise)
        return log_likelihood


def _varies(levels: Float64) -> Bool:
    varies: Bool = np.ptp(levels, axis=1) > 0
    return varies


class ExonOptions(ExonModel, TableOptions, BuildOptions):
    features: Columns | None = like(TableOptions)
    """The columns that hold the tissues: names, or positions from 1 such as 2-13. By default all
    that hold numbers and are not named as positions."""
    chromosome_column: str | int | None = option(None, metavar="COLUMN", heading=Heading.READING)
    """The column that names each probe's chromosome. No edge joins two chromosomes. By default a
    column of that name."""


@takes_two(ExonOptions)
def exons(probes: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links probes along a genome, so that its clusters are genes.

    A probe is linked to those nearby whose expression across the tissues explains its own. The
    first point, whose id is "background", is the exemplar of the probes that are in no gene.

    Parameters
    ----------
    probes : str, path, array-like or data frame
        A row for each probe, and a column for each tissue. The rows must be in genomic order,
        unless a column has their positions.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        It also has the ``fit_cost`` that was used.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> levels = np.random.default_rng(0).normal(size=(50, 12))
    >>> sparseap.graph.exons(levels, "probes.store", window=10)["points"]
    51
    """
    options = ExonOptions(**given)

    choice = Choice(
        options.features,
        options.id_column,
        is_genomic=True,
        chromosome_column=options.chromosome_column,
    )
    with new_store(store, options) as (context, place):
        file = context.new_folder() / "levels"
        with open_table(context, probes, options, choice) as source:
            spool, ids = spool_probes(source, choice, file)
        formula = Exons(spool, options.only(ExonModel))
        report(f"Comparing {formula.n_points:,} points")
        write_store(place, chunks_from(context, Builder(formula, ids)))
    return describe_store(store) | {"fit_cost": formula.fit_cost, "read_as": source.read_as}


class Mixture(NamedTuple):
    log_weights: Float64
    means: Float64
    """(components, dimensions)"""
    whiteners: Float64
    """(components, dimensions, dimensions): the inverse of each covariance's Cholesky factor."""

    def log_density(self, rows: Float64) -> Float64:
        density: Float64 = logsumexp(self.log_joint(rows), axis=1)
        return density

    def log_joint(self, rows: Float64) -> Float64:
        """(rows, components)"""
        joint = [
            log_weight
            + np.log(whitener.diagonal() / np.sqrt(2 * np.pi)).sum()
            - np.square((rows - mean) @ whitener.T).sum(axis=1) / 2
            for log_weight, mean, whitener in zip(*self, strict=True)
        ]
        return np.column_stack(joint)


def fit_mixture(rows: Float64, least_variance: float) -> Mixture:
    """It starts from groups of rows with a like spread, and so needs no seed."""
    n, dimensions = rows.shape
    components = min(_COMPONENTS, max(1, n // (_ROWS_PER_DIMENSION * dimensions)))
    shares = np.eye(components)[rows.std(axis=1).argsort().argsort() * components // n]
    previous = -np.inf
    for _ in range(_ITERATIONS):
        mixture = _maximise(rows, shares[:, shares.sum(axis=0) > 0.5], least_variance)
        joint = mixture.log_joint(rows)
        shares = softmax(joint, axis=1)
        current = logsumexp(joint, axis=1).mean()
        if current < previous + _SETTLED:
            break
        previous = current
    return mixture


def _maximise(rows: Float64, shares: Float64, least_variance: float) -> Mixture:
    """Each covariance is drawn towards a sphere, as by one more row for every dimension.

    Otherwise a component with few rows would be flat, and explain them infinitely well.
    """
    sizes = shares.sum(axis=0)
    dimensions = rows.shape[1]
    means = shares.T @ rows / sizes[:, None]
    whiteners = []
    for share, size, mean in zip(shares.T, sizes, means, strict=True):
        scatter = (share * (rows - mean).T) @ (rows - mean)
        sphere = np.eye(dimensions) * max(scatter.trace() / size, least_variance * dimensions)
        covariance = (scatter + sphere) / (size + dimensions)
        whiteners.append(np.linalg.inv(np.linalg.cholesky(covariance)))
    return Mixture(np.log(sizes / sizes.sum()), means, np.array(whiteners))


@dataclass(frozen=True)
class Spool:
    file: Location
    """For each probe, in float64: the number of its chromosome, and then its levels."""
    count: int
    tissues: int
    highest: float

    def read(self, start: int, stop: int) -> tuple[Float64, Array]:
        size = 8 * (1 + self.tissues)
        rows = np.frombuffer(self.file.read(start * size, stop * size)).reshape(stop - start, -1)
        return rows[:, 1:], rows[:, 0]


def spool_probes(source: PointSource, choice: Choice, file: Location) -> tuple[Spool, Any]:
    """Also the ids, with the background's first. Only labels are held, unless it has to sort."""
    name = source.name
    labels: list[PointBatch] = []
    numbers = []
    highest = 0.0
    chromosomes = dict[object, int]()
    with file.open("wb") as stream:
        for batch in source.batches():
            levels = dense(batch.features)
            numbers.append(_number(batch, chromosomes))
            if not labels:
                _check_columns(levels, numbers[0], source, choice)
            stream.write(np.column_stack([numbers[-1], levels]).astype(np.float64).tobytes())
            labels.append(batch._replace(features=None))
            highest = max(highest, float(abs(levels).max(initial=0)))
    ids = source.labelled(labels, sum(map(len, numbers))).ids.cast(TEXT)
    if highest and not _LEVELS[0] < highest < _LEVELS[1]:
        raise InputError(f"{name}: the highest level is {highest:g}; rescale the levels")
    if ids.index(BACKGROUND).as_py() >= 0:
        raise InputError(f"{name} has a probe named {BACKGROUND}, which is the background's id")
    order = _genomic_order(labels, np.concatenate(numbers), name)
    if np.any(np.diff(order) < 0):
        file.write(np.frombuffer(file.read()).reshape(len(ids), -1)[order].tobytes())
    spool = Spool(file, len(ids), levels.shape[1], highest)
    return spool, pa.concat_arrays([pa.array([BACKGROUND], TEXT), ids.take(order)])


def _genomic_order(batches: list[PointBatch], chromosome: Array, name: str) -> Int64:
    """Probes that follow each other, in either direction, stay as they are."""
    position = np.zeros(len(chromosome))
    if "positions" in batches[0].labels:
        cells = pa.concat_arrays([each.labels["positions"] for each in batches]).cast(TEXT)
        position = np.array([value_of(cell, ".") or 0 for cell in cells.to_pylist()])
    elif np.any(np.diff(chromosome) < 0):
        raise InputError(
            f"{name}: a chromosome comes again after another; sort the probes by chromosome and "
            "position"
        )
    steps = np.diff(position)[np.diff(chromosome) == 0]
    return np.lexsort((position if np.any(steps > 0) else -position, chromosome))


def _number(batch: PointBatch, seen: dict[object, int]) -> Array:
    """Each probe's chromosome, as its number in `seen`, to which new ones are added."""
    if "chromosomes" not in batch.labels:
        return np.zeros(batch.features.shape[0])
    coded = batch.labels["chromosomes"].dictionary_encode()
    numbers = [seen.setdefault(each, len(seen) + 1) for each in coded.dictionary.to_pylist()]
    return np.array(np.take(numbers, coded.indices.to_numpy()))


def _check_columns(levels: Array, chromosome: Array, source: PointSource, choice: Choice) -> None:
    """By the first rows."""
    name, names = source.name, source.names
    within = np.diff(chromosome) == 0
    if levels.shape[1] < _FEWEST_TISSUES:
        raise InputError(f"{name} needs {_FEWEST_TISSUES} tissues or more, not {levels.shape[1]}")
    if choice.features is None and within.sum() >= 3:
        rising = (np.diff(levels, axis=0)[within] > 0).mean(axis=0)
        sizes = np.median(np.abs(levels), axis=0)
        large = (levels == np.rint(levels)).all(axis=0) & (sizes > 20 * np.median(sizes))
        steady = (rising > 0.95) & (within.sum() >= 20)
        for c in np.flatnonzero(steady | (large & (rising > 0.7)))[:1]:
            raise InputError(
                f"{name}: the feature {names[c] if names else c + 1} keeps rising, as a "
                "position does; choose the tissues with `features`, and any `chromosome_column`"
            )
