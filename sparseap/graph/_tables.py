"""The builders whose input has a row for each point."""

from typing import Any

from sparseap.api.workspace import is_array
from sparseap.engine.memory import check_points
from sparseap.errors import InputError
from sparseap.graph._new_store import BuildOptions, FormulaOptions, NewStore
from sparseap.io.features import dense
from sparseap.io.readers.categories import cells_of_array, read_cells
from sparseap.io.readers.images import parse_size, read_images, stack_of_array
from sparseap.io.readers.points import TablePart, read_parts, read_points
from sparseap.io.readers.probes import spool_probes
from sparseap.io.readers.roles import Choice
from sparseap.options import Columns, PathLike, PointOptions, TableOptions, TextOptions
from sparseap.signatures import Heading, like, option, takes_two, whole
from sparseap.similarity.categories import Categories
from sparseap.similarity.exons import ExonModel, Exons
from sparseap.similarity.formula import Builder
from sparseap.similarity.images import Images


class PointGraphOptions(PointOptions, TableOptions, BuildOptions):
    pass


@takes_two(PointGraphOptions)
def points(table: Any, store: PathLike, **given: Any) -> dict[str, Any]:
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
    options = PointGraphOptions(**given)
    linking = options.only(PointOptions)
    text = options.only(TextOptions)
    choice = Choice(options.features, options.id_column, options.metric == "haversine")
    with NewStore(store, options) as new:
        new.link(table, text, choice, linking)
    return new.summary()


class CategoryOptions(FormulaOptions, TableOptions):
    features: Columns | None = like(TableOptions)
    """The columns that hold the attributes: names, or positions from 1 such as 2-5. By default all
    but the ids."""


@takes_two(CategoryOptions)
def categories(table: Any, store: PathLike, **given: Any) -> dict[str, Any]:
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
    options = CategoryOptions(**given)
    text = options.only(TextOptions)
    choice = Choice(options.features, options.id_column)
    with NewStore(store, options) as new:
        if is_array(table):
            text.refuse_text_options("an array")
            found = cells_of_array(table, "the array", choice)
        else:
            with new.files(table) as (files, name):
                found = read_points(files, name, text, choice, read_cells)
        new.apply(Categories(found.features), found.ids, found.rows, read_as=found.read_as)
    return new.summary()


class ImageOptions(FormulaOptions, TableOptions):
    size: int | str | tuple[int, int] | None = option(None, metavar="WxH")
    """A width and a height as in 64x48, or one number for both. Picture files are resized to it. In
    a table it is the shape of a row, which by default is square."""
    window: int | str | tuple[int, int] | None = option(None, metavar="WxH")
    """Compare only the central part of this size, with the part of the other image that fits it
    best."""
    shift: int | None = option(None, whole(0))
    """How many pixels that part may lie from the centre. By default it may lie anywhere."""
    normalize: bool = True
    """Scale each image, or window, to a mean of 0 and a standard deviation of 0.1."""
    features: Columns | None = like(TableOptions)
    """The columns of a table that hold the pixels: names, or positions from 1 such as 2-65. By
    default all that hold numbers."""

    def check_together(self) -> None:
        if self.shift is not None and self.window is None:
            raise InputError("`shift` moves a window: give its size with `window`")


@takes_two(ImageOptions)
def images(pictures: Any, store: PathLike, **given: Any) -> dict[str, Any]:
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
    options = ImageOptions(**given)
    shape = parse_size("size", options.size)
    part = parse_size("window", options.window)
    text = options.only(TextOptions)
    choice = Choice(options.features, options.id_column)
    with NewStore(store, options) as new:
        if is_array(pictures):
            text.refuse_text_options("an array")
            ids, pixels, read_as, rows = stack_of_array(pictures, "the array", shape, choice)
        else:
            with new.files(pictures) as (files, name):
                ids, pixels, read_as, rows = read_images(files, name, shape, text, choice)
        check_points(new.runtime.hosts, pixels.size)
        _, height, width, colours = pixels.shape
        read_as += f"; {width}x{height} pixels" + f" in {colours} colours" * (colours > 1)
        new.apply(
            Images(pixels, part, options.shift, options.normalize), ids, rows, read_as=read_as
        )
    return new.summary()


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
    options = ExonOptions(**given)
    text = options.only(TextOptions)
    choice = Choice(
        options.features,
        options.id_column,
        genomic=True,
        chromosome_column=options.chromosome_column,
    )
    with NewStore(store, options) as new:
        file = new.enter_context(new.scratch()) / "levels"
        if is_array(probes):
            table = new.read_points(probes, text, choice)
            whole = TablePart({}, dense(table.features), table.names, table.read_as)
            spool, ids, read_as = spool_probes([whole], "the array", choice, file)
        else:
            with new.files(probes) as (files, name):
                parts = read_parts(files, text, choice)
                spool, ids, read_as = spool_probes(parts, name, choice, file)
        formula = Exons(spool, options.only(ExonModel))
        new.fill(Builder(formula, ids), fit_cost=formula.fit_cost, read_as=read_as)
    return new.summary()
