"""What every builder does, before and after it has read its input."""

from typing import Any, Self

from sparseap.api.stores import info
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array
from sparseap.engine.ingest import building
from sparseap.io.files import locate
from sparseap.io.graph import Origin
from sparseap.io.readers.roles import Choice
from sparseap.io.store_folder import place_for
from sparseap.options import PathLike, PointOptions, Resources, StoreOptions, TextOptions
from sparseap.progress import report, warn
from sparseap.signatures import like, option, whole
from sparseap.similarity.formula import Builder, Formula
from sparseap.wording import is_in_shell

ALL_EDGES = 20_000
"""Up to this many points, a formula keeps all edges."""
KEPT_EDGES = 1000
"""Beyond that, it keeps this many for each point."""


class BuildOptions(StoreOptions):
    workdir: PathLike | None = like(Resources)


class FormulaOptions(BuildOptions):
    neighbors: int | None = option(None, whole())
    """Keep only this many of the best edges of each point. By default all are kept for up to 20,000
    points, and 1,000 beyond that."""


class NewStore(Workspace):
    """A workspace with a store under construction. If the `with` block fails, none is left."""

    def __init__(self, store: PathLike, options: BuildOptions) -> None:
        self._store = locate(store)
        self._overwrite = options.overwrite
        self._neighbors = getattr(options, "neighbors", None)
        self._notes: dict[str, Any] = {}
        super().__init__(options.threads, options.client, options.workdir or self._store.parent.url)

    def __enter__(self) -> Self:
        try:
            self._place = self.enter_context(place_for(self._store, self._overwrite))
            self.enter_context(self.new_store(self._place))
        except BaseException:
            self.close()
            raise
        return self

    def apply(self, formula: Formula, ids: Any, rows: Array | None = None, **notes: Any) -> None:
        """Fill the store by a formula that compares all pairs. `rows` is as in a `Table`."""
        n = formula.n_points
        neighbors = self._neighbors or (KEPT_EDGES if n > ALL_EDGES else n)
        builder = Builder(formula, ids, neighbors if neighbors < n - 1 else None)
        links = f"the best {neighbors:,} for each point" if builder.neighbors else "all"
        self.fill(builder, rows, links=links, **notes)

    def link(self, source: Any, text: TextOptions, choice: Choice, options: PointOptions) -> None:
        """Fill the store from a table of points."""
        with self.open_points(source, text, choice) as table:
            linked = self.link_points(table, options, self._place, by_id=True)
        self._notes = {"links": linked.links, "read_as": linked.read_as}
        _tell_order(linked.rows)

    def fill(self, builder: Builder, rows: Array | None = None, **notes: Any) -> None:
        boundaries = builder.boundaries()
        self._notes = notes
        report(f"Comparing {boundaries[-1]:,} points")
        make_chunk = self.hand_over(builder.chunk)
        origin = Origin(is_reordered=rows is not None)
        building.build(self.runtime, self._place, boundaries, make_chunk, builder.space(), origin)
        _tell_order(rows)

    def summary(self) -> dict[str, Any]:
        return info(self._store.url) | self._notes


def _tell_order(rows: Array | None) -> None:
    """In Python, results are arrays that are easily put beside the table. Files have their ids."""
    if rows is not None and not is_in_shell():
        warn(
            "the points are sorted by id, so results will not follow the rows of the table: match "
            "them by their `ids`. To cluster points in the order of their rows, use "
            "`sparseap.cluster_points()`"
        )
