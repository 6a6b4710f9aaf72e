"""The builders whose input has a row for each point."""

from collections.abc import Sequence
from typing import Any, get_args

from sparseap.api.workspace import is_array
from sparseap.engine.memory import check_points
from sparseap.errors import InputError
from sparseap.graph._new_store import NewStore
from sparseap.io.files import PathLike
from sparseap.io.readers.categories import cells_of_array, read_cells
from sparseap.io.readers.images import parse_size, read_images, stack_of_array
from sparseap.io.readers.points import TablePart, read_parts, read_points
from sparseap.io.readers.probes import spool_probes
from sparseap.io.readers.roles import Choice
from sparseap.options import (
    ALL_PAIRS,
    DEFAULT_NEIGHBORS,
    GENE_COST,
    PROBE_DECAY,
    PROBE_WINDOW,
    Metric,
    TextOptions,
    check_choice,
    check_count,
    check_number,
    check_seed,
)
from sparseap.similarity.categories import Categories
from sparseap.similarity.exons import Exons
from sparseap.similarity.formula import Builder
from sparseap.similarity.images import Images
from sparseap.similarity.points import PointGraph


def points(
    table: Any,
    store: PathLike,
    *,
    metric: Metric = "sqeuclidean",
    neighbors: int | None = None,
    far: bool | None = None,
    approximate: bool = False,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    seed: int = 0,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link points to their nearest neighbours, or all pairs of them.

    A similarity is minus the distance. The store keeps the features and the metric, for `assign`.

    Args:
        table: A row for each point: a text, Parquet or .npy file, an array, or a data frame.
        metric: "sqeuclidean", "euclidean", "manhattan", "cosine", "correlation", or "haversine"
            (kilometres between latitudes and longitudes in degrees).
        neighbors: How many for each point. By default all pairs up to 5,000 points, and then 30.
        far: Also link each point to samples of farther ones, so that clusters can be of any size.
            By default, unless `neighbors` is given.
        approximate: Find the neighbours with pynndescent, for many points with many features.
        features: Columns, by name or by position from 1. By default all that hold numbers.
        id_column: By default one that looks like ids, or else rows are numbered from 0.
    """
    check_choice("metric", metric, get_args(Metric))
    check_seed(seed)
    choice = Choice(features, id_column, metric == "haversine")
    with NewStore(store, neighbors, threads, client, workdir) as new:
        found = new.read_points(table, TextOptions(**text), choice)
        n = len(found.ids)
        far = neighbors is None if far is None else far
        check_points(new.runtime.hosts, found.features.size)
        if neighbors is None and n > ALL_PAIRS:
            neighbors = DEFAULT_NEIGHBORS
        if neighbors is not None and neighbors >= n - 1:
            neighbors = None
        links = f"{neighbors} neighbours{' and far links' * far}" if neighbors else "all pairs"
        point_graph = PointGraph(found, metric, neighbors, far, approximate, seed)
        new.fill(point_graph, links=links, read_as=found.read_as)
    return new.summary()


def categories(
    table: Any,
    store: PathLike,
    *,
    neighbors: int | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link rows by the number of attributes in which they agree. A missing one never agrees.

    Args:
        table: A row for each point: a text or Parquet file, a data frame, or a list of rows.
        neighbors: Keep only so many edges for each point. By default all up to 20,000 points, and
            then 1,000.
        features: Columns, by name or by position from 1. By default all but the ids.
        id_column: By default one that looks like ids, or else rows are numbered from 0.
    """
    options = TextOptions(**text)
    choice = Choice(features, id_column)
    with NewStore(store, neighbors, threads, client, workdir) as new:
        if is_array(table):
            options.refuse_text_options("an array")
            found = cells_of_array(table, "the array", choice)
        else:
            with new.files(table) as (files, name):
                found = read_points(files, name, options, choice, read_cells)
        new.apply(Categories(found.features), found.ids, read_as=found.read_as)
    return new.summary()


def images(
    pictures: Any,
    store: PathLike,
    *,
    size: int | str | tuple[int, int] | None = None,
    window: int | str | tuple[int, int] | None = None,
    shift: int | None = None,
    normalize: bool = True,
    neighbors: int | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link images by minus their squared error, perhaps where they match best.

    Args:
        pictures: A folder, pattern or list of picture files; an array or .npy file of the shape
            (images, height, width), perhaps with colours last; or a table as for `points`.
        size: A width and a height, or one number for both. Files are resized to it. In a table it
            is the shape of a row, which by default is square.
        window: Compare the central part of this size with the best such part of the candidate.
        shift: How far that may lie from the centre, in pixels. By default anywhere.
        normalize: Scale each image, or window, to a mean of 0 and a standard deviation of 0.1.
        neighbors: As for `categories`.
    """
    shape = parse_size("size", size)
    part = parse_size("window", window)
    if shift is not None:
        check_count("shift", shift, 0)
        if part is None:
            raise InputError("shift moves a window: give its size with --window")
    options = TextOptions(**text)
    choice = Choice(features, id_column)
    with NewStore(store, neighbors, threads, client, workdir) as new:
        if is_array(pictures):
            options.refuse_text_options("an array")
            ids, pixels, read_as = stack_of_array(pictures, "the array", shape, choice)
        else:
            with new.files(pictures) as (files, name):
                ids, pixels, read_as = read_images(files, name, shape, options, choice)
        check_points(new.runtime.hosts, pixels.size)
        _, height, width, colours = pixels.shape
        read_as += f"; {width}x{height} pixels" + f" in {colours} colours" * (colours > 1)
        new.apply(Images(pixels, part, shift, normalize), ids, read_as=read_as)
    return new.summary()


def exons(
    probes: Any,
    store: PathLike,
    *,
    window: int = PROBE_WINDOW,
    decay: float = PROBE_DECAY,
    cost: float = GENE_COST,
    fit_cost: float | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    chromosome_column: str | int | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link probes to those nearby whose profile explains theirs, so that clusters are genes.

    The first point, whose id is "background", is the exemplar of the probes that are in no gene.

    Args:
        probes: A table as for `points`, in genomic order, with a column for each tissue.
        window: How many probes away an exemplar may lie.
        decay: By how much the log-prior of an exemplar falls with each probe of distance.
        cost: Of a gene: how far a probe's preference lies below its similarity to the background.
        fit_cost: Taken off each similarity between probes, for fitting a scale, an offset and the
            noise. By default it is estimated from the data; the summary has it.
        features: The tissues. By default all columns of numbers that are not named as positions.
        chromosome_column: No edge joins two chromosomes. By default a column of that name.
    """
    check_count("window", window)
    check_number("decay", decay, 0, above=True)
    check_number("cost", cost)
    check_number("fit_cost", fit_cost or 0)
    options = TextOptions(**text)
    choice = Choice(features, id_column, genomic=True, chromosome_column=chromosome_column)
    with NewStore(store, None, threads, client, workdir) as new:
        file = new.enter_context(new.scratch()) / "levels"
        if is_array(probes):
            table = new.read_points(probes, options, choice)
            whole = TablePart({}, table.features, table.names, table.read_as)
            spool, ids, read_as = spool_probes([whole], "the array", choice, file)
        else:
            with new.files(probes) as (files, name):
                parts = read_parts(files, options, choice)
                spool, ids, read_as = spool_probes(parts, name, choice, file)
        formula = Exons(spool, window, decay, cost, fit_cost)
        new.fill(Builder(formula, ids), fit_cost=formula.fit_cost, read_as=read_as)
    return new.summary()
