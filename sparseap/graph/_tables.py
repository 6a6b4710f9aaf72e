"""The builders whose input has a row for each point."""

from collections.abc import Sequence
from typing import Any

from sparseap.api.workspace import is_array
from sparseap.descriptions import document_options
from sparseap.engine.memory import check_points
from sparseap.errors import InputError
from sparseap.graph._new_store import NewStore
from sparseap.io.features import dense
from sparseap.io.files import PathLike
from sparseap.io.readers.categories import cells_of_array, read_cells
from sparseap.io.readers.images import parse_size, read_images, stack_of_array
from sparseap.io.readers.points import TablePart, read_parts, read_points
from sparseap.io.readers.probes import spool_probes
from sparseap.io.readers.roles import Choice
from sparseap.options import (
    DEFAULT_METRIC,
    DEFAULT_SEED,
    GENE_COST,
    NORMALIZE_IMAGES,
    PROBE_DECAY,
    PROBE_WINDOW,
    Metric,
    PointOptions,
    TextOptions,
    check_count,
    check_number,
)
from sparseap.similarity.categories import Categories
from sparseap.similarity.exons import Exons
from sparseap.similarity.formula import Builder
from sparseap.similarity.images import Images


@document_options("points")
def points(
    table: Any,
    store: PathLike,
    *,
    metric: Metric = DEFAULT_METRIC,
    neighbors: int | None = None,
    far: bool | None = None,
    approximate: bool | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    seed: int = DEFAULT_SEED,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> dict[str, Any]:
    """Build a store that links points to their nearest neighbours, or all pairs of them.

    A similarity is minus the distance. The store also keeps the features and the metric, so that
    `sparseap.cluster` can solve the problem on all pairs, and `sparseap.assign` can place new
    points. Results follow the order of the ids. For that of the rows, see
    `sparseap.cluster_points`.

    Parameters
    ----------
    table : str, path, array-like, sparse matrix or data frame
        A row of features for each point. A file may be text, Parquet, .npy or SciPy's .npz.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import sparseap
    >>> table = [[0, 0], [0, 1], [0, 2], [9, 0], [9, 1], [9, 2]]
    >>> sparseap.graph.points(table, "points.store")["links"]
    'all pairs'
    >>> sparseap.cluster("points.store", n_clusters=2).exemplars
    array([1, 4])
    """
    options = PointOptions.from_arguments(locals())
    text = TextOptions.from_arguments(locals())
    choice = Choice(features, id_column, metric == "haversine")
    with NewStore(store, overwrite, None, threads, client, workdir) as new:
        new.link(table, text, choice, options)
    return new.summary()


@document_options("categories")
def categories(
    table: Any,
    store: PathLike,
    *,
    neighbors: int | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> dict[str, Any]:
    """Build a store that links rows by the number of attributes in which they agree.

    A missing attribute, such as an empty cell, ? or NA, agrees with nothing.

    Parameters
    ----------
    table : str, path, list of rows or data frame
        A row of attributes for each point. A file may be text or Parquet.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import sparseap
    >>> table = [["red", "round"], ["red", "round"], ["green", "long"], ["green", "long"]]
    >>> _ = sparseap.graph.categories(table, "fruit.store")
    >>> sparseap.cluster("fruit.store", n_clusters=2).labels
    array([0, 0, 1, 1])
    """
    options = TextOptions(encoding, delimiter, decimal, header, comments)
    choice = Choice(features, id_column)
    with NewStore(store, overwrite, neighbors, threads, client, workdir) as new:
        if is_array(table):
            options.refuse_text_options("an array")
            found = cells_of_array(table, "the array", choice)
        else:
            with new.files(table) as (files, name):
                found = read_points(files, name, options, choice, read_cells)
        new.apply(Categories(found.features), found.ids, found.rows, read_as=found.read_as)
    return new.summary()


@document_options("images")
def images(
    pictures: Any,
    store: PathLike,
    *,
    size: int | str | tuple[int, int] | None = None,
    window: int | str | tuple[int, int] | None = None,
    shift: int | None = None,
    normalize: bool = NORMALIZE_IMAGES,
    neighbors: int | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> dict[str, Any]:
    """Build a store that links images by minus the sum of their squared differences.

    With `window`, images are compared where they match best, so a small shift does not matter.

    Parameters
    ----------
    pictures : str, path, list of paths, array-like or data frame
        A folder, pattern or list of picture files; an array or .npy file of the shape (images,
        height, width), perhaps with colours last; or a table with a row of pixels for each image.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> pictures = np.random.default_rng(0).random((5, 8, 8))
    >>> sparseap.graph.images(pictures, "images.store", window=6)["edges"]
    20
    """
    shape = parse_size("size", size)
    part = parse_size("window", window)
    if shift is not None:
        check_count("shift", shift, 0)
        if part is None:
            raise InputError("`shift` moves a window: give its size with `window`")
    options = TextOptions(encoding, delimiter, decimal, header, comments)
    choice = Choice(features, id_column)
    with NewStore(store, overwrite, neighbors, threads, client, workdir) as new:
        if is_array(pictures):
            options.refuse_text_options("an array")
            ids, pixels, read_as, rows = stack_of_array(pictures, "the array", shape, choice)
        else:
            with new.files(pictures) as (files, name):
                ids, pixels, read_as, rows = read_images(files, name, shape, options, choice)
        check_points(new.runtime.hosts, pixels.size)
        _, height, width, colours = pixels.shape
        read_as += f"; {width}x{height} pixels" + f" in {colours} colours" * (colours > 1)
        new.apply(Images(pixels, part, shift, normalize), ids, rows, read_as=read_as)
    return new.summary()


@document_options("exons")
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
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> dict[str, Any]:
    """Build a store that links probes along a genome, so that its clusters are genes.

    A probe is linked to those nearby whose expression across the tissues explains its own. The
    first point, whose id is "background", is the exemplar of the probes that are in no gene.

    Parameters
    ----------
    probes : str, path, array-like or data frame
        A row for each probe, in genomic order, and a column for each tissue.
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
    check_count("window", window)
    check_number("decay", decay, 0, above=True)
    check_number("cost", cost)
    check_number("fit_cost", fit_cost or 0)
    options = TextOptions(encoding, delimiter, decimal, header, comments)
    choice = Choice(features, id_column, genomic=True, chromosome_column=chromosome_column)
    with NewStore(store, overwrite, None, threads, client, workdir) as new:
        file = new.enter_context(new.scratch()) / "levels"
        if is_array(probes):
            table = new.read_points(probes, options, choice)
            whole = TablePart({}, dense(table.features), table.names, table.read_as)
            spool, ids, read_as = spool_probes([whole], "the array", choice, file)
        else:
            with new.files(probes) as (files, name):
                parts = read_parts(files, options, choice)
                spool, ids, read_as = spool_probes(parts, name, choice, file)
        formula = Exons(spool, window, decay, cost, fit_cost)
        new.fill(Builder(formula, ids), fit_cost=formula.fit_cost, read_as=read_as)
    return new.summary()
